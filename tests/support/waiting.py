"""Waiting for other processes, without fixed sleeps."""

import time
from collections.abc import Callable
from typing import TypeVar

T = TypeVar("T")


def eventually(condition: Callable[[], T], timeout: float = 90) -> T:
    """The condition's first true value. An OSError counts as false: a server may be starting."""
    deadline = time.monotonic() + timeout
    while True:
        try:
            if last := condition():
                return last
        except OSError as error:
            last = error
        assert time.monotonic() < deadline, f"{condition.__name__} gave {last!r} for {timeout} s"
        time.sleep(0.1)
