"""The detector as the pipeline sees it, and the way into the compiled loop."""

from collections.abc import Mapping
from functools import cache
from operator import attrgetter
from typing import Any

import numpy as np

from rfsstream.detectors.calibrated.checks.registry import CHECKS
from rfsstream.detectors.calibrated.describe import describe_state, warm_up_note
from rfsstream.detectors.calibrated.forecast.clock import slots_needed
from rfsstream.detectors.calibrated.layout import KeyLayout, layout_for
from rfsstream.detectors.calibrated.loop import observe_batch
from rfsstream.detectors.calibrated.settings import CalibratedSettings, compiled_options
from rfsstream.detectors.calibrated.state import Shape
from rfsstream.detectors.calibrated.workspace import Workspace
from rfsstream.detectors.contract import WARMING_UP, Batch, Context, Detector, Findings, Kind
from rfsstream.errors import SettingsError
from rfsstream.stats.tail_mixture import build_mixture

_MIXTURE = build_mixture([row.trust for row in CHECKS])
_BATCH_ARRAYS = attrgetter("values", "offsets", "key_index", "learn", "local_time", "exposure")
_FINDINGS_ARRAYS = attrgetter("status", "statistic", "p_value", "cause", "checks", "rebaselined")
_check_table = cache(KeyLayout.check_table)


class Calibrated(Detector[CalibratedSettings]):
    """Several checks against a self-starting baseline, each calibrated on the key's own history.

    Use it unless you need one of the papers' methods: it holds its false-alarm rate on bursty
    counts and heavy tails, where they do not. Its weakness is that what happens often is normal.
    """

    name = "calibrated"
    settings_type = CalibratedSettings
    kinds = ("points", "counts")
    checks = tuple(row.check.spec for row in CHECKS)
    seasonal = several_seasons = takes_missing_features = True

    def __init__(self, settings: CalibratedSettings, context: Context) -> None:
        super().__init__(settings, context)
        if context.season and context.window and context.season < 2 * context.window:
            raise SettingsError("season: it must be at least two windows long")
        self._slots = slots_needed(context.season, context.window)
        self._options = compiled_options(settings, context)

    def refusal(self, kind: Kind, dimension: int) -> str | None:
        if kind == "counts" and not {"count", "drift"} & set(self.settings.checks):
            return "counts need the count check or the drift check, and both are switched off"
        return super().refusal(kind, dimension)

    def fingerprint(self) -> str:
        """Stored keys are known by this text. Its "v1" is no version: the blocks have those."""
        if self.context.season is None:
            return "v1"
        return f"v1 season={self.context.season:.15g} window={self.context.window or 0:.15g}"

    def observe(self, batch: Batch, states: list[bytes]) -> Findings:
        findings = Findings.blank(len(batch), len(self.checks))
        progress = np.zeros(len(batch))
        # A key is learned from its first point on, so windows of no dimension teach nothing.
        if batch.dimension and len(batch):
            layout = layout_for(Shape.of(batch.kind, batch.dimension, self._slots))
            rows = layout.rows(states)
            most_points = int((batch.offsets[1:] - batch.offsets[:-1]).max())
            with np.errstate(all="ignore"):  # without the JIT, too, a division may give infinity
                observe_batch(
                    (
                        self._options,
                        _check_table(layout, self.settings.checks),
                        layout.shared_starts,
                    ),
                    _MIXTURE,
                    rows,
                    Workspace.of(layout.shape, most_points),
                    layout.check_memory(most_points),
                    _BATCH_ARRAYS(batch),
                    _FINDINGS_ARRAYS(findings),
                    progress,
                )
            findings.overflowed.extend(layout.store(rows, states))
        warming = np.flatnonzero(findings.status == WARMING_UP)
        notes = map(warm_up_note, progress[warming].tolist())
        findings.notes.update(zip(warming.tolist(), notes, strict=True))
        return findings

    def describe(self, state: bytes, kind: Kind, dimension: int) -> Mapping[str, Any]:
        return describe_state(layout_for(Shape.of(kind, dimension, self._slots)), state)
