"""Alarms and figures put into words."""

import math
from collections.abc import Sequence

from rfsstream.detectors.contract import CheckSpec
from rfsstream.pipeline.messages import Check, Region, Score

_UNITS = ((86_400, "d"), (3600, "h"), (60, "m"), (1, "s"))
_FEATURES_IN_A_PLACE = 6


def explain(
    cause: CheckSpec, checks: Sequence[CheckSpec], score: Score, features: Sequence[str]
) -> str:
    """An alarm's summary: its cause, and then where, if another check can say."""
    summary = summarise(cause, score, features)
    for spec in checks:
        if spec.locates and spec != cause and (at := score.checks.get(spec.name)) and at.region:
            summary += f"; {summarise(spec, score, features)}"
    return summary


def summarise(spec: CheckSpec, score: Score, features: Sequence[str] = ()) -> str:
    check = score.checks.get(spec.name, Check(1.0))
    numbers = {
        name: value
        for name in ("observed", "expected", "low", "high")
        if (value := getattr(check, name)) is not None
    }
    decimals = _decimals(list(numbers.values()))
    fields = {name: _number(value, decimals) for name, value in numbers.items()}
    words = {"feature": check.feature, "direction": check.direction, "n": f"{score.n:,}"}
    fields |= {name: word for name, word in words.items() if word is not None}
    if check.region:
        fields["place"] = place(check.region, features)
    for sentence in spec.sentences:
        try:
            text = sentence.format_map(fields)
        except KeyError:
            continue
        return text.replace("1 points", "1 point", 1) if text.startswith("1 points") else text
    return f"the {spec.name} check alarmed"


def place(region: Region, features: Sequence[str]) -> str:
    """The region's centre: "longitude -121.97, latitude 37.13", or "(4.2, 0.7)" with no names."""
    parts = list(map(_coordinate, region.center, region.radius))
    if features:
        # "x1 4.2" would read as two numbers.
        between = " = " if any(name[-1:].isdigit() for name in features) else " "
        parts = [between.join(pair) for pair in zip(features, parts, strict=True)]
    if len(parts) > _FEATURES_IN_A_PLACE:
        shown = _FEATURES_IN_A_PLACE - 2
        parts[shown - 1 :] = [f"{parts[shown - 1]} and {len(parts) - shown} more features"]
    text = ", ".join(parts)
    return text if features or len(parts) == 1 else f"({text})"


def counted(number: int, noun: str) -> str:
    return f"{number:,} {noun}{'' if number == 1 else 's'}"


def duration(seconds: float) -> str:
    size, unit = next((pair for pair in _UNITS if seconds >= 2 * pair[0]), _UNITS[-1])
    return f"{seconds / size:.3g}{unit}"


def _decimals(values: list[float]) -> int:
    """Enough to tell the values apart, even when they are map coordinates."""
    scale = (max(values) - min(values) or abs(values[0])) if values else 0
    return max(0, 2 - math.floor(math.log10(scale))) if 0 < scale < math.inf else 0


def _coordinate(value: float, radius: float) -> str:
    """As precise as the radius's second digit. Commas would be taken for those of the list."""
    decimals = max(0, 1 - math.floor(math.log10(radius))) if 0 < radius < math.inf else None
    if decimals is None or decimals > 9 or abs(value) >= 1e15:
        return f"{value:z.8g}"
    return f"{value:z.{decimals}f}"


def _number(value: float, decimals: int) -> str:
    if isinstance(value, int):
        return f"{value:,}"
    return f"{value:,.{decimals}f}" if decimals <= 9 and abs(value) < 1e15 else f"{value:.15g}"
