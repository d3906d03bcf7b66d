"""Real Prometheus and Alertmanager processes on loopback."""

from contextlib import contextmanager

from rfsstream.local.processes import TetheredProcess
from tests.support.http import get
from tests.support.paths import DEPLOY
from tests.support.tools import require_tool
from tests.support.waiting import wait_until


@contextmanager
def _serving(program, address, *flags):
    process = TetheredProcess([require_tool(program), f"--web.listen-address={address}", *flags])

    def ready():
        assert process.wait(0) is None, f"{program} ended"
        return get(f"http://{address}/-/ready")[0] == 200

    try:
        wait_until(ready)
        yield
    finally:
        process.kill()


ALERTMANAGER_CONFIG = DEPLOY / "alertmanager" / "alertmanager.yml"


def alertmanager(address, data_dir, config=ALERTMANAGER_CONFIG):
    return _serving(
        "prometheus-alertmanager",
        address,
        f"--config.file={config}",
        f"--storage.path={data_dir}",
        "--cluster.listen-address=",
    )


def prometheus(address, data_dir, config):
    return _serving(
        "prometheus", address, f"--config.file={config}", f"--storage.tsdb.path={data_dir}"
    )
