"""The workers of one deployment under test, and the ways to hurt one."""

import re
import shlex
import shutil
import subprocess
import sys
import time
from functools import cache

from tests.support.forking import ForkedWorker
from tests.support.paths import ROOT
from tests.support.waiting import wait_until
from tests.support.workers import Worker

_LAUNCHER = "from tests.chaos.launcher import prepare; prepare()"
_OWN_MOUNTS = ["unshare", "--map-root-user", "--mount"]  # so that they end with the process


class TrappedWorker(ForkedWorker):
    """A worker run through the launcher."""

    def __init__(self, broker, name, directory, *flags, env=None):
        self._trap = directory / "trap"
        own = {"CHAOS_TRAP": str(self._trap), "PYTHONPATH": str(ROOT)}
        super().__init__(broker, name, directory, *flags, env=own | (env or {}), prelude=_LAUNCHER)

    @property
    def is_running(self):
        return self.process is not None and self.process.poll() is None

    @property
    def share(self):
        """How many partitions it is scoring."""
        found = re.search(r'partitions{state="running"} (\d+)', self.get("/metrics")[1])
        return int(found[1]) if found else 0

    def start_release(self, folder):
        """Start the package that is in `folder`, with no traps."""
        usual = self.command, self.env
        self.command = [sys.executable, "-P", "-m", "rfsstream", *self.command[3:]]
        self.env = self.env | {"PYTHONPATH": str(folder)}
        Worker.start(self, ready=False)
        self.command, self.env = usual

    def set_trap(self, step, number):
        """Have the worker signal itself, just before it next takes this step of a checkpoint."""
        self._trap.write_text(f"{step} {number.name}")

    def signal_before(self, step, number):
        self.set_trap(step, number)
        wait_until(lambda: not self._trap.exists(), lambda: f"no {step} came:\n{self.log}")

    def corrupt_data(self, rng):
        """Overwrite a stretch of every table file, and now and then of a manifest."""
        for path in sorted(self.data_dir.rglob("*")):
            if path.suffix == ".sst" or (path.name.startswith("MANIFEST") and rng.random() < 0.3):
                with path.open("r+b") as file:
                    file.seek(rng.randrange(path.stat().st_size // 2 + 1))
                    file.write(rng.randbytes(path.stat().st_size // 4 + 1))

    def start_on_bad_disk(self, is_full):
        """Start with a data directory that has almost no room, or that cannot be written."""
        self.data_dir.mkdir(exist_ok=True)
        if _can_mount():
            options = "size=256k" if is_full else "ro"
            prepare = shlex.join(["mount", "-t", "tmpfs", "-o", options, "x", str(self.data_dir)])
            wrapper = [*_OWN_MOUNTS, "sh", "-c", f'{prepare} && exec "$@"', "sh"]
        elif is_full:
            wrapper = ["sh", "-c", 'ulimit -f 256 && exec "$@"', "sh"]
        else:  # root writes whatever the permissions say, but not under a file
            shutil.rmtree(self.data_dir)
            self.data_dir.touch()
            wrapper = []
        usual, self.command = self.command, wrapper + self.command
        Worker.start(self, ready=False)  # not forked
        self.command = usual

    def mend_disk(self):
        if self.data_dir.is_file():
            self.data_dir.unlink()


@cache
def _can_mount():
    probe = [*_OWN_MOUNTS, "mount", "-t", "tmpfs", "x", str(ROOT)]
    return shutil.which("unshare") and not subprocess.call(probe, stderr=subprocess.DEVNULL)


class Cluster:
    def __init__(self, broker, name, directory, size, partitions, flags, env):
        self.partitions = partitions
        flags = ["--partitions", partitions, *flags]
        self.workers = [
            TrappedWorker(broker, name, directory / f"worker-{number}", *flags, env=env)
            for number in range(size)
        ]

    def start(self, workers):
        for worker in workers:
            if not worker.is_running:
                worker.start(ready=False)
        self.wait_shared_by(workers)

    def wait_shared_by(self, workers):
        """Wait until these workers are all at work, and have every partition between them."""

        def is_shared():
            time.sleep(0.25)  # a scrape costs the workers more than a checkpoint does
            for worker in workers:
                assert worker.is_running, f"a worker ended by itself:\n{worker.log[-3000:]}"
            if any(worker.get("/readyz")[0] != 200 for worker in workers):
                return False
            shares = [worker.share for worker in workers]
            return all(shares) and sum(shares) == self.partitions

        wait_until(is_shared, lambda: "\n".join(worker.log[-2000:] for worker in workers), 240)

    def kill(self):
        for worker in self.workers:
            if worker.process:
                worker.kill()
