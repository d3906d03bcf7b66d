"""Child processes that never outlive this one, even if it is killed with SIGKILL."""

import socket
import subprocess
import sys
from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any

LOOPBACK = "127.0.0.1"

# The watchdog reads a process id, then waits for its standard input to close, which the kernel
# sees to however its parent ends. Linux's parent-death signal would not do: it is tied to the
# thread that started the child, and other systems lack it.
_WATCHDOG = """
import contextlib, os, signal, sys
if pid := sys.stdin.read():
    with contextlib.suppress(OSError):
        os.kill(int(pid), getattr(signal, "SIGKILL", signal.SIGTERM))
"""


class TetheredProcess:
    """A child in a session of its own, so that Ctrl-C leaves the order of stopping to its owner."""

    def __init__(self, command: Sequence[str | Path], **popen_options: Any) -> None:
        self._watchdog = subprocess.Popen(
            [sys.executable, "-I", "-S", "-c", _WATCHDOG],
            stdin=subprocess.PIPE,
            stdout=subprocess.DEVNULL,
            bufsize=0,
            start_new_session=True,
        )
        assert self._watchdog.stdin is not None
        self._tether = self._watchdog.stdin
        try:
            self._child = subprocess.Popen(
                command, stdin=subprocess.DEVNULL, start_new_session=True, **popen_options
            )
        except BaseException:
            self._dismiss_watchdog()
            raise
        self.pid = self._child.pid
        self._tether.write(b"%d" % self.pid)

    def wait(self, timeout: float | None = None) -> int | None:
        """The exit status, or None if the child is still running after `timeout` seconds."""
        with suppress(subprocess.TimeoutExpired):
            self._child.wait(timeout)
            self._dismiss_watchdog()
        return self._child.returncode

    def stop(self, patience: float = 30) -> None:
        """Ask the child to end, and kill it if it has not after `patience` seconds."""
        self._child.terminate()
        try:
            self.wait(patience)
        finally:
            self.kill()

    def kill(self) -> None:
        self._child.kill()
        self.wait()

    def _dismiss_watchdog(self) -> None:
        # Killed before its input closes: the id that it holds may soon be another process's.
        self._watchdog.kill()
        self._watchdog.wait()
        self._tether.close()


def free_port(wanted: int = 0) -> int:
    """A loopback port that nothing listens on: `wanted`, or any for 0. OSError if it is taken."""
    with socket.create_server((LOOPBACK, wanted)) as probe:
        return int(probe.getsockname()[1])
