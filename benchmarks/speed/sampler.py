"""Run `rfsstream` under a sampling profiler. SIGUSR1 prints the CPU seconds since the last one, by
function, as a line of JSON. Time in libraries goes to the function of rfsstream that called them.
"""

import json
import signal
import time
from collections import defaultdict
from types import FrameType

from rfsstream.cli.main import main

MARKER = "profile: "
OTHER_THREADS = "other threads"
OUTSIDE = "event loop"

_INTERVAL_SECONDS = 0.002


class Sampler:
    def __init__(self) -> None:
        self._seconds: dict[str, float] = defaultdict(float)
        self._sampled, self._reported = time.thread_time(), time.process_time()

    def sample(self, _: int, frame: FrameType | None) -> None:
        # Signals wait for compiled code to return, so a sample weighs the time since the last.
        now = time.thread_time()
        self._seconds[_owner(frame)] += now - self._sampled
        self._sampled = now

    def report(self, *_: object) -> None:
        seconds, self._seconds = self._seconds, defaultdict(float)
        now = time.process_time()
        seconds[OTHER_THREADS] = max(0.0, now - self._reported - sum(seconds.values()))
        self._reported = now
        print(MARKER + json.dumps(seconds), flush=True)


def _owner(frame: FrameType | None) -> str:
    while frame and frame.f_code.co_name != "run_worker":
        module = frame.f_globals.get("__name__", "")
        if module.startswith("rfsstream."):
            return f"{module.removeprefix('rfsstream.')}:{frame.f_code.co_qualname}"
        frame = frame.f_back
    return OUTSIDE


if __name__ == "__main__":
    sampler = Sampler()
    signal.signal(signal.SIGPROF, sampler.sample)
    signal.signal(signal.SIGUSR1, sampler.report)
    signal.setitimer(signal.ITIMER_PROF, _INTERVAL_SECONDS, _INTERVAL_SECONDS)
    main()
