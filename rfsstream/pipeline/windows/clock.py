"""A key's event time, which no single point can move far.

A point within `grace` of the clock moves it at once. One further ahead still goes into its window,
but the clock follows only if later points do not contradict it. Points that were forwarded from
other partitions come in no order, so they count only once the watermark has passed their arrival.
"""

import math
from bisect import bisect_left, bisect_right

from rfsstream.pipeline.state.model import Unsettled, WindowingBlock

DIRECT = -1  # the source of a point that was not forwarded

SKEW_SECONDS = 60.0  # how far a producer's clock may be from ours, and still be taken as right
_RUN = 16  # this many different times in a row confirm a jump at once
_SHORT_RUN = 3  # a jump into the future needs this many, however long it stands
_PATIENCE_SECONDS = (10.0, 300.0)  # the least and the most that a jump waits to be contradicted
_SETTLE_SECONDS = 1.0  # a producer's batches for different partitions do not land together


def looks_mended(time: float, latest: float, since: float | None, now: float) -> bool:
    """Whether this time is right and the key's latest ran ahead. A replay looks otherwise: its
    times are among those that the key has had, from `since` on."""
    lead = latest - now
    return lead > SKEW_SECONDS and abs(time - now) < lead / 2 and (since is None or time < since)


class Clock:
    """Moves the clocks in keys' state. `watermark` is the caller's latest."""

    def __init__(self, grace: float, frames: bool) -> None:
        self._grace, self._frames = grace, frames
        self.watermark = 0.0

    def first_time(self, time: float, now: float) -> float:
        """Where a new key's clock starts."""
        return now if self._is_future(time, now) else time

    def time(self, block: WindowingBlock, now: float) -> float:
        """The key's time, as far as the watermark bears it out."""
        return self._running(block, min(now, self.watermark))

    def note(self, block: WindowingBlock, time: float, now: float, source: int = DIRECT) -> None:
        """Take a point's time as evidence."""
        if block.unsettled is None:
            if block.ahead or time > block.event_time + self._grace:
                self._weigh(block, time, now)
            else:  # the usual case, kept quick
                block.event_time_seen = now
                if time > block.event_time:
                    block.event_time = time
            return
        groups = block.unsettled
        # The first group must stop growing, or the watermark would never pass it.
        if not groups or (len(groups) == 1 and groups[0].taken != now):
            groups.append(Unsettled(now))
        groups[-1].taken = now
        tail = groups[-1].tails.setdefault(source, [])
        if time not in tail:
            tail.append(time)
            del tail[:-_RUN]

    def should_go_back(self, block: WindowingBlock, time: float, now: float, source: int) -> bool:
        """Whether a point from before the key's open windows shows its clock to be wrong."""
        if block.last_with_points is None:  # nothing has been scored, so nothing is undone
            if block.unsettled is not None:
                return not any(group.tails.get(source) for group in block.unsettled)
            is_live = not block.ahead and abs(block.event_time - now) <= SKEW_SECONDS
            points = sum(window.points for window in block.open.values())
            if not is_live and points <= max(1, len(block.ahead)):  # none has been borne out
                return True
        counts = not self._frames and looks_mended(time, block.event_time, block.since, now)
        block.late_run = block.late_run + 1 if counts else 0
        return block.late_run >= _SHORT_RUN

    def due(self, block: WindowingBlock) -> float:
        """The watermark at which `catch_up` has something to do."""
        if block.unsettled:
            return block.unsettled[0].taken + _SETTLE_SECONDS
        if not block.ahead:
            return math.inf
        time, taken = block.ahead[0]
        if len(block.ahead) < _SHORT_RUN and self._is_future(time, taken):
            return math.inf
        least, most = _PATIENCE_SECONDS
        # A key whose points are far apart takes longer to contradict one.
        return taken + min(max(3 * (taken - block.event_time_seen), least), most)

    def catch_up(self, block: WindowingBlock, until: float) -> float:
        """The key's time at the watermark `until`. While it is quiet, that follows the wall."""
        while block.unsettled and self.due(block) <= until:
            group = block.unsettled.pop(0)
            for time in sorted(time for tail in group.tails.values() for time in tail):
                self._weigh(block, time, group.taken)
        if block.unsettled:
            return block.event_time
        self._absorb(block)
        while self.due(block) <= until:
            self._follow(block)
            self._absorb(block)
        return self._running(block, until)

    def _weigh(self, block: WindowingBlock, time: float, now: float) -> None:
        ahead = block.ahead
        if ahead:
            del ahead[bisect_right(ahead, (time + self._grace, math.inf)) :]
        if time <= block.event_time + self._grace or self._is_near(block, time, now):
            block.event_time, block.event_time_seen = max(block.event_time, time), now
        else:
            place = bisect_left(ahead, (time, -math.inf))
            # One record may hold many points of one time, which are no more evidence than one.
            if place == len(ahead) or ahead[place][0] != time:
                ahead.insert(place, (time, now))
            if len(ahead) >= _RUN:
                self._follow(block)
        if ahead:
            self._absorb(block)

    def _absorb(self, block: WindowingBlock) -> None:
        while block.ahead and self._is_near(block, *block.ahead[0]):
            self._follow(block)

    def _follow(self, block: WindowingBlock) -> None:
        time, taken = block.ahead.pop(0)
        if block.event_time <= taken + SKEW_SECONDS < time:
            block.since = time
        block.event_time = max(block.event_time, time)
        block.event_time_seen = max(block.event_time_seen, taken)

    def _is_near(self, block: WindowingBlock, time: float, taken: float) -> bool:
        return time <= self.time(block, taken) + self._grace

    def _running(self, block: WindowingBlock, until: float) -> float:
        quiet = 0.0 if self._frames else max(0.0, until - block.event_time_seen)
        return block.event_time + quiet

    def _is_future(self, time: float, now: float) -> bool:
        return not self._frames and time > now + max(self._grace, 1.0)
