"""Letting a command that has started other processes clean up, however it is told to stop."""

import signal


def interrupt_on_signals() -> None:
    """Raise `KeyboardInterrupt`. SIGINT too: a shell starts background jobs with it ignored."""
    for number in (signal.SIGINT, signal.SIGTERM):
        signal.signal(number, signal.default_int_handler)
