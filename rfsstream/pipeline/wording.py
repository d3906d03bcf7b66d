"""Alarms and figures put into words."""

import math

from rfsstream.detectors.contract import CheckSpec
from rfsstream.pipeline.messages import Check, Score

_UNITS = ((86_400, "d"), (3600, "h"), (60, "m"), (1, "s"))


def summarise(spec: CheckSpec, score: Score) -> str:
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
    for sentence in spec.sentences:
        try:
            text = sentence.format_map(fields)
        except KeyError:
            continue
        return text.replace("1 points", "1 point", 1) if text.startswith("1 points") else text
    return f"the {spec.name} check alarmed"


def counted(number: int, noun: str) -> str:
    return f"{number:,} {noun}{'' if number == 1 else 's'}"


def duration(seconds: float) -> str:
    size, unit = next((pair for pair in _UNITS if seconds >= 2 * pair[0]), _UNITS[-1])
    return f"{seconds / size:.3g}{unit}"


def _decimals(values: list[float]) -> int:
    """Enough to tell the values apart, even when they are map coordinates."""
    scale = (max(values) - min(values) or abs(values[0])) if values else 0
    return max(0, 2 - math.floor(math.log10(scale))) if 0 < scale < math.inf else 0


def _number(value: float, decimals: int) -> str:
    if isinstance(value, int):
        return f"{value:,}"
    return f"{value:,.{decimals}f}" if decimals <= 9 and abs(value) < 1e15 else f"{value:.15g}"
