"""The predictive check of Bourazas, Papaioannou and Kolios, for Poisson–Gaussian patterns.

A power-discounted Gamma posterior predicts the count, and a Normal-inverse-Wishart one the mean.
Fisher's method joins their p-values. A pattern that alarms is not learned from.
"""

import math
from collections.abc import Mapping, Sequence
from functools import cache
from typing import Annotated, Any, Literal

import msgspec
import numpy as np

from rfsstream.detectors.blocks import FORMAT_1, Block, Blocks, RowLayout, Stored
from rfsstream.detectors.contract import (
    COUNT_CHECK,
    DIRECTION,
    EXPECTED,
    FEATURE,
    HIGH,
    LOW,
    OBSERVED,
    P_VALUE,
    SCORED,
    Batch,
    CheckSpec,
    Detector,
    DetectorSettings,
    Findings,
    Kind,
    Overview,
)
from rfsstream.detectors.parts import Coordinate, require_covariance
from rfsstream.stats.arrays import Bools, Floats, Ints
from rfsstream.stats.compiling import compiled
from rfsstream.stats.count_predictive import count_range, log_count_p_value
from rfsstream.stats.location_predictive import (
    MEAN,
    NU,
    WEIGHT,
    learn_pattern,
    log_location_p_value,
    most_shifted,
    pattern_mean,
    posterior_size,
)
from rfsstream.stats.special import log_chi2_sf

_COUNT, _LOCATION = range(2)

# A state row: windows and points learned from, the Gamma posterior, then the location's. That
# stays zero until the first point, since only then is the prior's dimension known.
_WINDOWS, _POINTS, _SHAPE, _RATE, _POSTERIOR = range(5)

_SMALLEST_SHAPE = 1e-200  # a long silence would discount c to nothing

_Weight = Annotated[float, msgspec.Meta(ge=0, le=1e15)]


class Prior(msgspec.Struct, frozen=True, forbid_unknown_fields=True):
    """Gamma(c, d) for the rate, and Normal-inverse-Wishart(m, l, nu, psi) for the points."""

    c: _Weight
    d: _Weight
    m: list[Coordinate]
    l: _Weight  # noqa: E741 (the paper's name)
    nu: Annotated[float, msgspec.Meta(ge=-1000, le=1e15)]
    psi: list[list[float]]

    def __post_init__(self) -> None:
        if 0 < self.d < 1e-9:
            raise ValueError("d must be 0, or at least 1e-9")
        require_covariance("psi", self.psi, len(self.m))


class PredictiveCheckSettings(DetectorSettings, frozen=True, kw_only=True):
    discount: Annotated[
        float, msgspec.Meta(ge=0, le=1, description="The weight that the past keeps at each window")
    ] = 0.9
    prior: Annotated[
        Literal["jeffreys", "informative"] | Prior,
        msgspec.Meta(description="jeffreys, informative, or a table of c, d, m, l, nu and psi"),
    ] = "jeffreys"
    predictive: Annotated[
        Literal["exact", "printed"],
        msgspec.Meta(description="The scale of the mean's predictive: exact, or as in the paper"),
    ] = "exact"


class PredictiveCheck(Detector[PredictiveCheckSettings]):
    name = "predictive-check"
    settings_type = PredictiveCheckSettings
    kinds = ("points", "counts")
    checks = (
        COUNT_CHECK,
        CheckSpec(
            "location",
            (
                "the mean of {feature} is {observed}, expected about {expected}",
                "the points are in an unusual place",
            ),
        ),
    )

    def observe(self, batch: Batch, states: list[bytes]) -> Findings:
        findings = Findings.blank(len(batch), len(self.checks))
        dimension = batch.dimension if batch.kind == "points" else 0
        prior, layout = self._prior_row(dimension), _layout(dimension)
        stored = layout.rows(states)
        floats = stored.view(np.float64)[:, -len(prior) :]
        rows = floats.copy()
        _observe(
            batch.values,
            batch.offsets,
            batch.kind == "counts",
            batch.key_index,
            batch.learn,
            batch.exposure,
            rows,
            prior,
            float(self.settings.discount),
            self.settings.predictive == "exact",
            self.context.alpha,
            findings.status,
            findings.statistic,
            findings.p_value,
            findings.cause,
            findings.checks,
        )
        floats[:] = rows
        findings.overflowed.extend(layout.store(stored, states))
        return findings

    def refusal(self, kind: Kind, dimension: int) -> str | None:
        prior = self.settings.prior
        if kind == "counts" and dimension > 1:
            return f"the {self.name} detector takes one series of counts, not {dimension}"
        if kind == "points" and isinstance(prior, Prior) and dimension not in (0, len(prior.m)):
            return f"the prior is for points of dimension {len(prior.m)}, not {dimension}"
        return super().refusal(kind, dimension)

    def describe(self, state: bytes, kind: Kind, dimension: int) -> Mapping[str, Any]:
        dimension = dimension if kind == "points" else 0
        prior = self._prior_row(dimension)
        row = _layout(dimension).rows([state]).view(np.float64)[0, -len(prior) :]
        c, d = (row if row[_WINDOWS] else prior)[[_SHAPE, _RATE]].tolist()
        described: dict[str, Any] = {"warming_up": d == 0, "windows": int(row[_WINDOWS])}
        if d > 0:
            described["expected_count"] = c / d
            described["count_range"] = count_range(max(c, _SMALLEST_SHAPE), d, self.context.alpha)
        posterior = row[_POSTERIOR:]
        if row[_POINTS]:
            described["mean"] = posterior[MEAN : MEAN + dimension].tolist()
        if posterior[NU] >= 1:
            diagonal = [MEAN + dimension + j * (j + 3) // 2 for j in range(dimension)]
            described["standard_deviation"] = np.sqrt(posterior[diagonal] / posterior[NU]).tolist()
        return described

    def overview(self, states: Sequence[bytes], kind: Kind, dimension: int) -> list[Overview]:
        dimension = dimension if kind == "points" else 0
        prior = self._prior_row(dimension)
        rows = _layout(dimension).rows(states).view(np.float64)[:, -len(prior) :]
        columns = np.where(rows[:, [_WINDOWS]], rows, prior)[:, [_WINDOWS, _SHAPE, _RATE]]
        return [Overview(d == 0, int(n), c / d if d else None) for n, c, d in columns.tolist()]

    def _prior_row(self, dimension: int) -> Floats:
        row = np.zeros(_POSTERIOR + posterior_size(dimension))
        prior, posterior = self.settings.prior, row[_POSTERIOR:]
        if isinstance(prior, Prior):
            row[_SHAPE], row[_RATE] = prior.c, prior.d
            posterior[WEIGHT], posterior[NU] = prior.l, prior.nu
            if dimension:
                posterior[MEAN:] = [*prior.m, *np.array(prior.psi)[np.tril_indices(dimension)]]
        elif prior == "informative":
            # The paper's: what five windows of ten standard normal points teach, on average.
            row[_SHAPE], row[_RATE], posterior[WEIGHT], posterior[NU] = 50.5, 5, 50, 48
            posterior[MEAN + dimension :] = 49 * np.eye(dimension)[np.tril_indices(dimension)]
        else:
            row[_SHAPE], posterior[NU] = 0.5, -1
        return row


@cache
def _layout(dimension: int) -> RowLayout:
    """The location's block is named by its dimension, which is 0 until a key's first point."""
    location, floats = f"location.{dimension}", np.dtype(np.float64)

    def split_format_1(blocks: Blocks) -> None:
        if FORMAT_1 in blocks:
            data, end = blocks.pop(FORMAT_1).data, floats.itemsize * _POSTERIOR
            blocks["count"] = Stored(1, data[:end])
            if any(data[end:]):
                blocks[location] = Stored(1, data[end:])

    count = Block("count", 1, floats, _POSTERIOR)
    return RowLayout(
        [count, Block(location, 1, floats, posterior_size(dimension))], [split_format_1]
    )


@compiled
def _check_count(n: float, c: float, d: float, alpha: float, checks: Floats, row: int) -> float:
    c = max(c, _SMALLEST_SHAPE)
    log_p = log_count_p_value(n, c, d)
    p_value, expected = math.exp(log_p), c / d
    low, high = count_range(c, d, alpha)
    if p_value < alpha:
        # The test's tails are unequal, so it can reject a count at the range's very edge.
        low, high = (low, min(high, n - 1)) if n > expected else (max(low, n + 1), high)
    checks[row, _COUNT, P_VALUE], checks[row, _COUNT, OBSERVED] = p_value, n
    checks[row, _COUNT, EXPECTED] = expected
    checks[row, _COUNT, LOW], checks[row, _COUNT, HIGH] = low, high
    return log_p


@compiled
def _explain_location(posterior: Floats, mean: Floats, factor: Floats, check: Floats) -> None:
    feature = most_shifted(posterior, mean, factor)
    check[FEATURE] = feature
    check[OBSERVED], check[EXPECTED] = mean[feature], posterior[MEAN + feature]
    check[DIRECTION] = 1 if check[OBSERVED] > check[EXPECTED] else -1


@compiled
def _observe(
    values: Floats,
    offsets: Ints,
    is_counts: bool,
    key_index: Ints,
    learn: Bools,
    exposure: Floats,
    rows: Floats,
    prior: Floats,
    discount: float,
    exact: bool,
    alpha: float,
    status: Ints,
    statistic: Floats,
    p_value: Floats,
    cause: Ints,
    checks: Floats,
) -> None:
    dimension = 0 if is_counts else values.shape[1]
    mean, shift, factor = np.zeros(dimension), np.zeros(dimension), np.zeros((dimension, dimension))
    posterior = np.zeros(len(prior) - _POSTERIOR)
    for row, owner in enumerate(key_index):
        start, stop = offsets[row], offsets[row + 1]
        n = values[start, 0] if is_counts else float(stop - start)
        has_points = dimension > 0 and n > 0
        windows, is_located = rows[owner, _WINDOWS], rows[owner, _POINTS] > 0
        c = rows[owner, _SHAPE] if windows else prior[_SHAPE]
        d = rows[owner, _RATE] if windows else prior[_RATE]
        for i in range(len(posterior)):
            if is_located:
                posterior[i] = rows[owner, _POSTERIOR + i]
            else:
                fade = 1.0 if MEAN <= i < MEAN + dimension else discount**windows
                posterior[i] = fade * prior[_POSTERIOR + i]
        if has_points:
            pattern_mean(values, start, stop, mean)

        if d > 0:
            log_count = _check_count(n, c, d / exposure[row], alpha, checks, row)
            log_location = math.nan
            if has_points:
                log_location = log_location_p_value(posterior, mean, int(n), exact, factor, shift)
            is_tested = not math.isnan(log_location)
            status[row] = SCORED
            statistic[row] = abs(2 * (log_count + log_location if is_tested else log_count))
            p_value[row] = math.exp(log_chi2_sf(statistic[row], 4.0 if is_tested else 2.0))
            cause[row] = _LOCATION if log_location < log_count else _COUNT
            checks[row, _LOCATION, P_VALUE] = math.exp(log_location)
            if p_value[row] < alpha:
                checks[row, _COUNT, DIRECTION] = 1 if n > checks[row, _COUNT, EXPECTED] else -1
                if is_tested:
                    _explain_location(posterior, mean, factor, checks[row, _LOCATION])
                continue

        if learn[row]:
            rows[owner, _WINDOWS] += 1
            rows[owner, _SHAPE] = max(discount * c + n, _SMALLEST_SHAPE)
            rows[owner, _RATE] = discount * d + exposure[row]
            if has_points or is_located:
                learn_pattern(posterior, values, start, stop, mean, discount)
                rows[owner, _POINTS] += n
                for i in range(len(posterior)):
                    rows[owner, _POSTERIOR + i] = posterior[i]
