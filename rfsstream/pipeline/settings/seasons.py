"""The `season` setting."""

import re
from collections.abc import Sequence

from rfsstream.detectors.contract import MONTH
from rfsstream.errors import SettingsError
from rfsstream.pipeline.timegrid import parse_duration


def parse_seasons(
    given: str | float | Sequence[str | float] | None, step: float | None
) -> tuple[float, ...]:
    """The seasons' lengths, shortest first. `step` is the time between windows, if it is known."""
    if given is None:
        return ()
    listed = [given] if isinstance(given, str | float | int) else given
    texts = [text.strip() for each in listed for text in str(each).split(",")]
    seasons = {parse_duration(text, "season"): text for text in texts}
    for seconds, text in seasons.items():
        if seconds <= 0:
            raise SettingsError("season: it must be longer than zero")
        if step:
            check_season(seconds, step, text)
    return tuple(sorted(seasons))


def check_season(season: float, step: float, text: str) -> None:
    """Refuse a season under two windows, which is most often months written as minutes."""
    if season >= 2 * step:
        return
    problem = f"season: it must be at least two windows long, and {text} is not"
    minutes = re.fullmatch(r"(\d+)\s*m", text)
    if minutes and int(minutes[1]) * MONTH >= 2 * step:
        raise SettingsError(f"{problem}: m is minutes; for months, write {minutes[1]}mo")
    raise SettingsError(problem)
