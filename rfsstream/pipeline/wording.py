"""Alarms and figures put into words."""

import math
import re
from collections.abc import Sequence

from rfsstream.detectors.contract import COUNT_CHECK, CheckSpec
from rfsstream.pipeline.messages import Check, Region, Score

_UNITS = ((86_400, "d"), (3600, "h"), (60, "m"), (1, "s"))
_FEATURES_IN_A_PLACE = 6
_FIGURES = ("observed", "expected", "low", "high")
_SINGULAR = {"are": "is", "lie": "lies"}
_SMALLEST_PLAIN, _LARGEST_PLAIN = 1e-5, 1e15  # beyond these, a number has an exponent
_NOISE = 1e-12  # a figure this much smaller than the others is a rounding error
_MOST_EXTRA_DECIMALS = 6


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
    words = {"feature": check.feature, "direction": check.direction, "n": f"{score.n:,}"}
    fields = _figures(check) | {name: word for name, word in words.items() if word is not None}
    if check.region:
        fields["place"] = place(check.region, features)
    for sentence in spec.sentences:
        try:
            sentence.format_map(fields)
        except KeyError:
            continue
        if check.feature and check.feature not in features and _is_of_counts(sentence, score):
            fields["feature"] = _series(check.feature, score)
        return _fitted(sentence, fields, features).format_map(fields)
    return f"the {spec.name} check alarmed"


def literal(text: str) -> str:
    """The text as part of a `CheckSpec`'s sentence, in which braces would name fields."""
    return text.replace("{", "{{").replace("}", "}}")


def place(region: Region, features: Sequence[str]) -> str:
    """The region's centre: "longitude -121.97, latitude 37.13", or "(4.2, 0.7)" with no names."""
    parts = list(map(_coordinate, region.center, region.radius))
    if features:
        parts = [_between(features).join(pair) for pair in zip(features, parts, strict=True)]
    if len(parts) > _FEATURES_IN_A_PLACE:
        shown = _FEATURES_IN_A_PLACE - 2
        parts[shown - 1 :] = [f"{parts[shown - 1]} and {len(parts) - shown} more features"]
    text = ", ".join(parts)
    return text if features or len(parts) == 1 else f"({text})"


def counted(number: int, noun: str) -> str:
    return f"{number:,} {noun}{'' if number == 1 else 's'}"


def listed(names: Sequence[str]) -> str:
    """As in "x, y and z"."""
    return " and ".join(filter(None, (", ".join(names[:-1]), *names[-1:])))


def duration(seconds: float) -> str:
    size, unit = next((pair for pair in _UNITS if seconds >= 2 * pair[0]), _UNITS[-1])
    amount = seconds / size
    return f"{amount:.3g}{unit}" if amount < 999 else f"{amount:,.0f}{unit}"


def _is_of_counts(sentence: str, score: Score) -> bool:
    """Whether the feature is a series of counts. Only then does the count check name one."""
    count = score.checks.get(COUNT_CHECK.name)
    return "counts" in sentence or bool(count and count.feature)


def _series(feature: str, score: Score) -> str:
    """Words for a series of counts that has no name: "feature 1 is 411" says nothing."""
    if not (unnamed := re.fullmatch(r"feature (\d+)", feature)):
        return feature
    count = score.checks.get(COUNT_CHECK.name)
    if unnamed[1] == "1" and count and count.feature == feature and count.observed == score.n:
        return "the count"
    return f"the count of series {unnamed[1]}"


def _fitted(sentence: str, fields: dict[str, str], features: Sequence[str]) -> str:
    """The sentence, changed where these values would make it read badly."""
    if "low" in fields and fields["low"] == fields.get("high"):
        sentence = sentence.replace("{low} to {high}", "{high}")
    if fields.get("high") == "0" and re.match(r"{observed}( of {n})? points", sentence):
        sentence = re.sub("expected (at most )?{high}", "expected none", sentence)
    if fields.get("observed") == "1":
        verbs = r"(?<={observed} of {n} points )(are|lie)\b"
        sentence = re.sub(verbs, lambda verb: _SINGULAR[verb[0]], sentence)
    for number in ("observed", "n"):
        if fields.get(number) == "1":
            sentence = sentence.replace(f"{{{number}}} points", f"{{{number}}} point")
    if feature := fields.get("feature"):
        between = _between([feature])
        sentence = sentence.replace("{feature} {observed}", f"{{feature}}{between}{{observed}}")
        if len(features) == 2 and feature in features:
            other = features[1 - features.index(feature)]
            sentence = sentence.replace("another feature", literal(other))
    return sentence


def _between(features: Sequence[str]) -> str:
    """What stands between a feature and its value: "x1 4.2" would read as two numbers."""
    return " = " if any(name[-1:].isdigit() for name in features) else " "


def _figures(check: Check) -> dict[str, str]:
    """With enough digits to tell them apart, even map coordinates, and no more."""
    values = {name: value for name in _FIGURES if (value := getattr(check, name)) is not None}
    if not values:
        return {}
    scale = max(values.values()) - min(values.values()) or abs(max(values.values()))
    decimals = dict.fromkeys(values, _decimals(scale, 3))
    # A far value must not round away the range that was expected, nor a small expectation.
    width = abs(values["high"] - values["low"]) if {"low", "high"} <= values.keys() else 0
    for name, value in values.items():
        size, digits = (width, 2) if width and name in ("low", "high") else (abs(value), 1)
        if size > min(scale, 1) * _NOISE:
            decimals[name] = max(decimals[name], _decimals(size, digits))
    # Nor may a value that is just past its limit seem to be on it.
    others = [name for name, value in values.items() if value != check.observed]
    for extra in range(_MOST_EXTRA_DECIMALS + 1):
        figures = {name: _number(value, decimals[name] + extra) for name, value in values.items()}
        read = {name: float(text.replace(",", "")) for name, text in figures.items()}
        if read.get("observed") not in [read[name] for name in others]:
            break
    return figures


def _decimals(size: float, digits: int) -> int:
    """To show this many digits of a number of this size. Negative if it is a large one."""
    return digits - 1 - math.floor(math.log10(size)) if 0 < size < math.inf else 0


def _coordinate(value: float, radius: float) -> str:
    """As precise as the radius's second digit. Commas would be taken for those of the list."""
    decimals = max(0, _decimals(radius, 2)) if 0 < radius < math.inf else None
    if decimals is None or decimals > 9 or abs(value) >= _LARGEST_PLAIN:
        return f"{value:z.8g}"
    return f"{value:z.{decimals}f}"


def _number(value: float, decimals: int) -> str:
    size = abs(value)
    if size >= _LARGEST_PLAIN or (0 < size < _SMALLEST_PLAIN and decimals > 5):
        digits = min(max(decimals - _decimals(size, 0), 2), 15)
        return f"{value:.{digits}g}"
    if isinstance(value, int) or not value:
        return f"{value:z,.0f}"
    return f"{value:z,.{max(min(decimals, _decimals(size, 15)), 0)}f}"
