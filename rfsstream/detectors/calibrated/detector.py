"""The detector's settings, its wording, and the way into the kernel."""

from collections.abc import Mapping
from functools import lru_cache
from operator import attrgetter
from typing import Annotated, Any, Literal

import numpy as np
from msgspec import Meta

from rfsstream.detectors.calibrated.describe import describe_key, warm_up_note
from rfsstream.detectors.calibrated.kernel import observe_batch
from rfsstream.detectors.calibrated.season import slots_needed
from rfsstream.detectors.calibrated.state import RULES, VERSION, RowCodec, Shape, State
from rfsstream.detectors.contract import (
    COUNT_CHECK,
    WARMING_UP,
    Batch,
    CheckSpec,
    Context,
    Detector,
    DetectorSettings,
    Findings,
    Kind,
)
from rfsstream.detectors.rows import unstack_rows
from rfsstream.errors import SettingsError
from rfsstream.stats.tail_bank import build_bank

CheckName = Literal["count", "location", "spread", "outlier", "drift"]

_CHECKS = (
    COUNT_CHECK,
    CheckSpec(
        "location",
        (
            "{feature} averages {observed}, expected {low} to {high}",
            "{feature} averages {observed}, expected about {expected}",
            "the points are not where they usually are",
        ),
    ),
    CheckSpec(
        "spread",
        (
            "{feature} is spread {direction} than usual: "
            "standard deviation {observed}, expected {low} to {high}",
            "{feature} is spread {direction} than usual: "
            "standard deviation {observed}, expected about {expected}",
            "the spread of the points is unusual",
        ),
        directions=("tighter", "wider"),
    ),
    CheckSpec(
        "outlier",
        (
            "a point has {feature} {observed}, where {low} to {high} is usual",
            "a point is far from the rest, with {feature} {observed} against about {expected}",
            "a point is far from the rest",
        ),
    ),
    CheckSpec(
        "drift",
        (
            "{feature} has drifted {direction}: about {observed} lately, expected {expected}",
            "the number of points has drifted {direction}: "
            "about {observed} lately, expected {expected}",
            "the spread of the points has drifted {direction}",
            "recent windows have drifted from the baseline",
        ),
    ),
)
# Real counts and means are seldom as the model has them. The drift is bounded, so it usually is.
_BANK = build_bank(nominal_shares=(0.25, 0.25, 0.6, 0.4, 0.93))
_BATCH_ARRAYS = attrgetter("values", "offsets", "key_index", "learn", "local_time", "exposure")
_FINDINGS_ARRAYS = attrgetter("status", "statistic", "p_value", "cause", "checks", "rebaselined")
_codec = lru_cache(maxsize=256)(RowCodec)


class CalibratedSettings(DetectorSettings, frozen=True):
    checks: Annotated[
        tuple[CheckName, ...], Meta(min_length=1, description="The checks that may raise an alarm.")
    ] = ("count", "location", "spread", "outlier", "drift")
    count_direction: Annotated[
        Literal["both", "up", "down"],
        Meta(description="Which changes in a count may raise an alarm."),
    ] = "both"
    min_count_change: Annotated[
        float,
        Meta(ge=0, le=1e6, description="Ignore counts within this fraction of the expected count."),
    ] = 0.0
    min_feature_change: Annotated[
        float,
        Meta(
            ge=0,
            le=1e100,
            description="Ignore changes in location, spread or the farthest point that are "
            "smaller than this, in the features' own units.",
        ),
    ] = 0.0
    rebaseline_after: (
        Annotated[
            int,
            Meta(
                ge=8,
                le=1_000_000,
                description="Take a new level as normal after this many unusual windows in a row. "
                "By default 10, or a quarter of a season if that is more.",
            ),
        ]
        | None
    ) = None


class Calibrated(Detector[CalibratedSettings]):
    """Five checks against a self-starting baseline, each calibrated on the key's own history."""

    name = "calibrated"
    settings_type = CalibratedSettings
    kinds = ("points", "counts")
    checks = _CHECKS
    seasonal = True

    def __init__(self, settings: CalibratedSettings, context: Context) -> None:
        super().__init__(settings, context)
        if context.season and context.window and context.season < 2 * context.window:
            raise SettingsError("season: it must be at least two windows long")
        self._slots = slots_needed(context.season, context.window)
        self._rules: dict[Kind, Any] = {kind: self._rules_for(kind) for kind in self.kinds}

    def _rules_for(self, kind: Kind) -> Any:
        settings, rules = self.settings, np.zeros(1, RULES)
        rules["alpha"] = self.context.alpha
        rules["season"] = self.context.season or 0
        rules["window"] = self.context.window or 0
        rules["count_side"] = {"both": 0, "up": 1, "down": -1}[settings.count_direction]
        rules["min_count_change"] = settings.min_count_change
        rules["min_feature_change"] = settings.min_feature_change
        rules["rebaseline_after"] = settings.rebaseline_after or 0
        rules["enabled"] = [check.name in settings.checks for check in self.checks]
        rules["filtered"] = settings != CalibratedSettings(
            rebaseline_after=settings.rebaseline_after
        )
        rules["tabular"] = kind == "counts"
        return rules

    def refusal(self, kind: Kind, dimension: int) -> str | None:
        if kind == "counts" and not {"count", "drift"} & set(self.settings.checks):
            return "counts need the count check or the drift check, and both are switched off"
        return super().refusal(kind, dimension)

    def fingerprint(self) -> str:
        if self.context.season is None:
            return f"v{VERSION}"
        return (
            f"v{VERSION} season={self.context.season:.15g} window={self.context.window or 0:.15g}"
        )

    def observe(self, batch: Batch, states: list[bytes]) -> Findings:
        findings = Findings.blank(len(batch), len(self.checks))
        progress = np.zeros(len(batch))
        # A key is learned from its first point on, so windows of no dimension teach nothing.
        if batch.dimension and len(batch):
            shape = Shape.of(batch.kind, batch.dimension, self._slots)
            codec = _codec(shape)
            rows = codec.rows(states)
            state = codec.split(rows)
            work = shape.workspace(int((batch.offsets[1:] - batch.offsets[:-1]).max()))
            arrays = _BATCH_ARRAYS(batch), _FINDINGS_ARRAYS(findings)
            observe_batch(self._rules[batch.kind], _BANK, state, work, *arrays, progress)
            codec.join(state, rows)
            unstack_rows(rows, states)
        warming = np.flatnonzero(findings.status == WARMING_UP)
        notes = map(warm_up_note, progress[warming].tolist())
        findings.notes.update(zip(warming.tolist(), notes, strict=True))
        return findings

    def describe(self, state: bytes, kind: Kind, dimension: int) -> Mapping[str, Any]:
        shape = Shape.of(kind, dimension, self._slots)
        codec = _codec(shape)
        parts = codec.split(codec.rows([state]))
        return describe_key(State(*(part[0] for part in parts)), shape)
