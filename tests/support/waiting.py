"""Waiting for other processes, without fixed sleeps."""

import time


def wait_until(condition, what="", timeout=120):
    """Return the condition's first true value. `what` may be a function, for a late message."""
    deadline = time.monotonic() + timeout
    while not (result := condition()):
        assert time.monotonic() < deadline, f"timed out: {what() if callable(what) else what}"
        time.sleep(0.05)
    return result
