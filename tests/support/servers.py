"""Real Prometheus and Alertmanager processes on loopback."""

import json
from contextlib import contextmanager
from pathlib import Path
from urllib.request import urlopen

from rfsstream.local.processes import TetheredProcess
from tests.support.tools import require_tool
from tests.support.waiting import eventually

ROOT = Path(__file__).parents[2]
DEPLOY = ROOT / "deploy"


def get(url):
    with urlopen(url, timeout=30) as response:
        return response.read()


def get_json(url):
    return json.loads(get(url))


@contextmanager
def _serving(program, address, *flags):
    process = TetheredProcess([require_tool(program), f"--web.listen-address={address}", *flags])

    def ready():
        assert process.wait(0) is None, f"{program} ended"
        return get(f"http://{address}/-/ready")

    try:
        eventually(ready)
        yield
    finally:
        process.kill()


def alertmanager(address, data_dir):
    """Runs with the shipped configuration."""
    return _serving(
        "prometheus-alertmanager",
        address,
        f"--config.file={DEPLOY / 'alertmanager' / 'alertmanager.yml'}",
        f"--storage.path={data_dir}",
        "--cluster.listen-address=",
    )


def prometheus(address, data_dir, config):
    return _serving(
        "prometheus", address, f"--config.file={config}", f"--storage.tsdb.path={data_dir}"
    )
