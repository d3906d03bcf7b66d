"""The detector's own settings, as users give them and as compiled code reads them."""

from typing import Annotated, Literal

import numpy as np
from msgspec import Meta

from rfsstream.detectors.calibrated.checks.registry import CHECKS
from rfsstream.detectors.calibrated.compiling import Records
from rfsstream.detectors.calibrated.workspace import OPTIONS
from rfsstream.detectors.contract import Context, DetectorSettings

_NAMES = tuple(row.check.spec.name for row in CHECKS)


class CalibratedSettings(DetectorSettings, frozen=True):
    checks: Annotated[
        tuple[Literal[_NAMES], ...],  # type: ignore[valid-type]
        Meta(min_length=1, description="The checks that may raise an alarm."),
    ] = _NAMES
    count_direction: Annotated[
        Literal["both", "up", "down"],
        Meta(description="Which changes in a count may raise an alarm."),
    ] = "both"
    min_count: Annotated[
        int, Meta(ge=0, le=10**15, description="A rise to fewer points than this is no alarm.")
    ] = 0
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


def compiled_options(settings: CalibratedSettings, context: Context) -> Records:
    """A record for each model: the one with no season first."""
    seasons = (0, context.season, *context.longer_seasons) if context.season else (0,)
    options = np.zeros(len(seasons), OPTIONS)
    options["alpha"] = context.alpha
    options["season"] = seasons
    options["window"] = context.window or 0
    options["count_side"] = {"both": 0, "up": 1, "down": -1}[settings.count_direction]
    options["min_count"] = settings.min_count
    options["min_count_change"] = settings.min_count_change
    options["min_feature_change"] = settings.min_feature_change
    options["rebaseline_after"] = settings.rebaseline_after or 0
    # With `drift` alone switched on, it watches everything.
    watchable = {"count", "location", "spread"}
    for name in watchable.intersection(settings.checks) or watchable:
        options[f"drift_of_{name}"] = True
    # An optional check that is switched off is not run, so it leaves nothing to filter out.
    is_complete = all(c.optional or c.spec.name in settings.checks for c, _ in CHECKS)
    checks = settings.checks if is_complete else _NAMES
    plain = CalibratedSettings(checks=checks, rebaseline_after=settings.rebaseline_after)
    options["filtered"] = settings != plain
    return options
