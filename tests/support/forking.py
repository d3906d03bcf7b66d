"""Workers forked from a process that has done the imports, for tests that start very many."""

import multiprocessing
import os
import subprocess
import sys
from contextlib import suppress

from tests.support.workers import Worker

_FORKS = multiprocessing.get_context("forkserver")
_FORKS.set_forkserver_preload(["tests.support.preloaded"])
_MAIN = "from rfsstream.cli.main import main; main()"


class ForkedWorker(Worker):
    """`prelude` is Python to run first, which can shorten a wait or set a trap."""

    def __init__(self, *arguments, env=None, prelude=""):
        program = [sys.executable, "-c", f"{prelude}\n{_MAIN}"]
        super().__init__(*arguments, env=env, program=program)

    def start(self, ready=True):
        self._log.touch()
        self.process = _Fork(self.command[2:], os.environ | self.env, self._log)
        if ready:
            self.wait_ready()
        return self


class _Fork:
    """As much of `subprocess.Popen` as a `Worker` uses."""

    def __init__(self, *arguments):
        process = self._process = _FORKS.Process(target=_run, args=arguments, daemon=True)
        process.start()
        self.pid, self.terminate, self.kill = process.pid, process.terminate, process.kill

    def poll(self):
        return self._process.exitcode

    def wait(self, timeout=None):
        self._process.join(timeout)
        if self.poll() is None:
            raise subprocess.TimeoutExpired("the worker", timeout)
        return self.poll()

    def send_signal(self, number):
        if self.poll() is None:
            with suppress(ProcessLookupError):
                os.kill(self.pid, number)


def _run(command, environment, log):
    os.dup2(os.open(log, os.O_WRONLY | os.O_APPEND), sys.stderr.fileno())
    os.environ.update(environment)
    code, *arguments = command
    sys.argv = ["rfsstream", *arguments]
    exec(code, {})
