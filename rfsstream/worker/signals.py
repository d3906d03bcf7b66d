"""Stopping a worker by a signal. This imports nothing slow, so that it can be set up first."""

import os
import signal
from collections.abc import Callable
from threading import Timer

_DEADLINE_SECONDS = 8.0


def exit_on_signals() -> None:
    """For a worker that has not begun, and so has nothing to finish."""
    _on_signals(lambda: os._exit(0))


def stop_on_signals(stop: Callable[[], object]) -> None:
    """Ask the worker to stop, and end it in time even if its loop is too busy to. Whatever is cut
    short then, the partitions' next owners do again."""

    def begin() -> None:
        Timer(_DEADLINE_SECONDS, os._exit, [0]).start()
        stop()

    _on_signals(begin)


def _on_signals(action: Callable[[], object]) -> None:
    for number in (signal.SIGTERM, signal.SIGINT):
        signal.signal(number, lambda *_: action())
