"""The pipeline as a Python object."""

import time as clock
from collections.abc import Callable, Iterable, Mapping, Sequence
from datetime import datetime
from itertools import count
from os import PathLike, fspath
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from rfsstream.config import make_rules, parse_config
from rfsstream.detectors.contract import KINDS
from rfsstream.errors import InputError
from rfsstream.pipeline.batch import EventBatch
from rfsstream.pipeline.core import Pipeline
from rfsstream.pipeline.decoding.times import parse_time
from rfsstream.pipeline.events import DEFAULT_KEY, Event, Label
from rfsstream.pipeline.messages import Alarm, Score
from rfsstream.pipeline.scoring.arrays import score_arrays
from rfsstream.pipeline.settings.schema import PipelineSettings
from rfsstream.pipeline.state.inspection import describe_key
from rfsstream.stats.arrays import Floats

_NO_EVENT = Event(DEFAULT_KEY, "", None, "points", 0, b"")  # fills the row of one that is refused


class Monitor:
    """Scores patterns as the worker would, with each key's state in memory.

    >>> monitor = Monitor(detector="predictive-check", alpha=0.01, discount=0.8)
    >>> monitor.observe("gate-7", [[0.1, 2.3], [1.4, 0.2]]).status
    'warming_up'

    Keywords are the config file's settings (`season`, `timezone`, `open_after` and so on) or the
    detector's own. `on_alarm` is called with each alarm message. Not safe to share among threads.
    """

    def __init__(
        self,
        detector: str | None = None,
        alpha: float | None = None,
        *,
        model: str | PathLike[str] | None = None,
        on_alarm: Callable[[Alarm], object] | None = None,
        **settings: Any,
    ) -> None:
        shared = {k: settings.pop(k) for k in PipelineSettings.__struct_fields__ if k in settings}
        shared["settings"] = {**shared.get("settings", {}), **settings}
        shared |= {"detector": detector, "alpha": alpha, "model": model and fspath(model)}
        self._pipeline = Pipeline(make_rules(parse_config(shared)))
        self._on_alarm = on_alarm
        self._numbers = count(1)

    def observe(
        self,
        key: str,
        points: ArrayLike | None = None,
        *,
        counts: ArrayLike | None = None,
        density: ArrayLike | None = None,
        time: datetime | str | float | None = None,
        id: str | None = None,
        label: Label | None = None,
    ) -> Score:
        """Score one pattern, then learn from it. A bad one raises `InputError`."""
        fields = {"points": points, "counts": counts, "density": density}
        (result,) = self.observe_many(
            [{"key": key, "time": time, "id": id, "label": label, **fields}]
        )
        if isinstance(result, InputError):
            raise result
        return result

    def observe_many(
        self, events: Iterable[Mapping[str, Any] | tuple[str, ArrayLike]]
    ) -> list[Score | InputError]:
        """Score events in order: dicts with an event's fields, or `(key, points)` pairs.

        A bad event has its error in place of a score, and the others are scored.
        """
        parsed = list(map(self._parse, events))
        batch = EventBatch.of([_NO_EVENT if isinstance(p, InputError) else p for p in parsed])
        batch.refusals = [p if isinstance(p, InputError) else None for p in parsed]
        outcome = self._pipeline.observe(batch, clock.time())
        if self._on_alarm:
            for alarm in outcome.alarms:
                self._on_alarm(alarm)
        scores = iter(outcome.scores)
        return [refusal or next(scores) for refusal in batch.refusals]

    def observe_arrays(self, keys: Sequence[str], points: ArrayLike, sizes: ArrayLike) -> Floats:
        """The fastest form: p-values only, NaN while warming up. It tracks no incidents.

        Pattern `i` belongs to `keys[i]`, and is the next `sizes[i]` rows of `points`. Bad input
        raises `InputError` before anything is learned.
        """
        pipeline = self._pipeline
        return score_arrays(pipeline.rules, pipeline.cache, keys, points, sizes, clock.time())

    def inspect(self, key: str) -> dict[str, Any] | None:
        """The key's baseline, warm-up progress and open incident, or None if it is unknown."""
        state, rules = self._pipeline.cache.find(key), self._pipeline.rules
        if state is None:
            return None
        return describe_key(key, state, rules.policy_for(key).recipe, rules.frames)

    def _parse(self, given: Mapping[str, Any] | tuple[str, ArrayLike]) -> Event | InputError:
        try:
            return self._event(given)
        except InputError as error:
            return error

    def _event(self, given: Mapping[str, Any] | tuple[str, ArrayLike]) -> Event:
        number, rules = next(self._numbers), self._pipeline.rules
        if not isinstance(given, Mapping):
            return Event.of(str(given[0]), f"#{number}", None, "points", given[1])
        kinds = [kind for kind in KINDS if given.get(kind) is not None]
        if len(kinds) != 1:
            raise InputError("give exactly one of 'points', 'counts' and 'density'")
        time, identity, label = given.get("time"), given.get("id"), given.get("label")
        if label not in (None, "normal", "anomalous"):
            raise InputError(f"the label must be 'normal' or 'anomalous', not {label!r}")
        if isinstance(time, np.datetime64):
            time = time.astype("datetime64[us]").item()
        return Event.of(
            str(given.get("key", DEFAULT_KEY)),
            f"#{number}" if identity is None else str(identity),
            None if time is None else parse_time(time, rules.zone, rules.frames),
            kinds[0],
            given[kinds[0]],
            label,
        )
