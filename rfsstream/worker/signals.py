"""Stopping a worker that has not begun. This imports nothing slow, so that it can be set first."""

import os
import signal

STOP_SIGNALS = (signal.SIGTERM, signal.SIGINT)


def exit_on_signals() -> None:
    """Until the worker's loop takes the signals over, there is nothing to finish."""
    for number in STOP_SIGNALS:
        signal.signal(number, lambda *_: os._exit(0))
