"""Stopping a worker by a signal. This imports nothing slow, so that it can be set up first."""

import logging
import os
import signal
from collections.abc import Callable
from threading import Timer

log = logging.getLogger(__name__)

_DEADLINE_SECONDS = 8.0


def exit_on_signals() -> None:
    """For a worker that has not begun, and so has nothing to finish."""

    def leave(name: str) -> None:
        log.warning("stopped by %s while starting", name)
        os._exit(0)

    _on_signals(leave)


def stop_on_signals(stop: Callable[[], object]) -> None:
    """Ask the worker to stop, and end it in time even if its loop is too busy to. Whatever is cut
    short then, the partitions' next owners do again."""

    def begin(name: str) -> None:
        Timer(_DEADLINE_SECONDS, os._exit, [0]).start()
        log.info("stopping on %s", name)
        stop()

    _on_signals(begin)


def _on_signals(action: Callable[[str], object]) -> None:
    numbers = [signal.SIGTERM, signal.SIGINT]
    if signal.getsignal(signal.SIGHUP) != signal.SIG_IGN:  # as it is under nohup
        numbers.append(signal.SIGHUP)
    for number in numbers:
        signal.signal(number, lambda caught, _: action(signal.Signals(caught).name))
