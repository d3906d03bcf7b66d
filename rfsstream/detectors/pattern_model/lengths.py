"""Models of a pattern's length. Each gives its law for a window's time and exposure."""

from itertools import pairwise
from math import copysign, exp, isnan
from typing import Annotated, Literal

import msgspec
import numpy as np
from scipy import optimize, special

from rfsstream.detectors.fitted import CheckResult
from rfsstream.detectors.parts import Number, Part, Positive
from rfsstream.errors import FitError
from rfsstream.stats.arrays import Floats
from rfsstream.stats.lengths import (
    LengthLaw,
    binned_law,
    binomial_law,
    poisson_law,
    smoothed_histogram,
)

LengthsName = Literal["auto", "poisson", "binomial", "empirical", "decaying"]
Rate = Annotated[float, msgspec.Meta(ge=1e-12, le=1e9)]
Share = Annotated[float, msgspec.Meta(gt=0, le=1)]
_Length = Annotated[int, msgspec.Meta(ge=0, le=10**12)]
_LogRate = Annotated[float, msgspec.Meta(ge=-20, le=20)]

_DISPERSION_LEVEL = 0.005  # of each side of the test that lets `auto` keep the Poisson
_MAX_HARMONICS = 16


class Poisson(Part, frozen=True, tag="poisson"):
    rate: Rate

    def law(self, time: float, exposure: float) -> LengthLaw:
        return poisson_law(exposure * self.rate)


class Binomial(Part, frozen=True, tag="binomial"):
    trials: _Length
    chance: Share

    def law(self, time: float, exposure: float) -> LengthLaw:
        return binomial_law(self.trials, self.chance)


class Empirical(Part, frozen=True, tag="empirical"):
    edges: tuple[_Length, ...]
    masses: tuple[Share, ...]

    def __post_init__(self) -> None:
        rising = all(left < right for left, right in pairwise(self.edges))
        if not rising or len(self.edges) != len(self.masses) + 1:
            raise ValueError("edges must rise, and be one more than the masses")
        if abs(sum(self.masses) - 1) > 1e-3:
            raise ValueError("masses must add up to 1")

    def law(self, time: float, exposure: float) -> LengthLaw:
        return binned_law(self.edges, self.masses)


class Decaying(Part, frozen=True, tag="decaying"):
    """A Poisson rate that settles: log λ = final + change · (delay / (delay + t - start))².

    It is the paper's exp(a + (b / (c + t))²), and can also rise.
    """

    start: Number
    delay: Positive
    final: _LogRate
    change: _LogRate

    def law(self, time: float, exposure: float) -> LengthLaw:
        left = 0.0 if isnan(time) else self.delay / (self.delay + max(time - self.start, 0))
        return poisson_law(exposure * exp(min(self.final + self.change * left**2, 20)))


class Seasonal(Part, frozen=True, tag="seasonal"):
    """A Poisson rate whose log is a level, then a cosine and a sine for each harmonic."""

    season: Positive
    coefficients: list[_LogRate]

    def __post_init__(self) -> None:
        if len(self.coefficients) % 2 == 0:
            raise ValueError("coefficients must hold a level, then two for each harmonic")

    def law(self, time: float, exposure: float) -> LengthLaw:
        if isnan(time):
            return poisson_law(exposure * exp(self.coefficients[0]))
        waves = _waves(np.array([time]), self.season, len(self.coefficients) // 2)[0]
        return poisson_law(exposure * exp(min(max(waves @ self.coefficients, -20), 20)))


Lengths = Poisson | Binomial | Empirical | Decaying | Seasonal


def count_check(law: LengthLaw, length: int) -> CheckResult:
    direction = copysign(1, length - law.mean)
    return CheckResult(
        law.p_value(length), length, law.mean, law.low, law.high, direction=direction
    )


def dispersion(counts: Floats) -> float:
    """Variance over mean: 1 for a Poisson."""
    return float(counts.var(ddof=1) / counts.mean())


def fit_lengths(
    name: LengthsName, counts: Floats, times: Floats, share: float, trials: int | None = None
) -> Lengths:
    """The law of how many of a window's points fall in a region that holds `share` of them."""
    if name == "auto":
        below = special.chdtr(len(counts) - 1, (len(counts) - 1) * dispersion(counts))
        steady, bursty = below < _DISPERSION_LEVEL, below > 1 - _DISPERSION_LEVEL
        name = "binomial" if steady else "empirical" if bursty else "poisson"
    if name == "poisson":
        return Poisson(share * float(counts.mean()))
    if name == "binomial":
        trials = _checked_trials(counts, trials)
        return Binomial(trials, share * float(counts.mean()) / trials)
    if name == "empirical":
        return Empirical(*smoothed_histogram(counts, share))
    return _fit_decaying(counts, times, share)


def fit_seasonal(counts: Floats, times: Floats, share: float, season: float) -> Seasonal:
    """Poisson regression on as many harmonics as BIC supports."""
    _require_times(times, "a season")
    phases = np.unique(times % season)
    widest = np.diff(phases, append=phases[0] + season).max()
    most = min(_MAX_HARMONICS, int(season / widest - 1 + 1e-9) // 2, len(counts) // 10)
    if most < 1:
        raise FitError(
            "the history does not cover a whole season with three windows or more: "
            "give more history, or raise fit_windows"
        )
    fits = [_regress(_waves(times, season, order), counts) for order in range(most + 1)]
    _, best = min(fits, key=lambda fit: 2 * fit[0] + len(fit[1]) * np.log(len(counts)))
    return Seasonal(season, _thinned(best, share))


def _checked_trials(counts: Floats, trials: int | None) -> int:
    longest = int(counts.max())
    if trials is None:
        return max(longest, round(float(counts.mean()) / max(1 - dispersion(counts), 0.01)))
    if trials < longest:
        raise FitError(f"a window holds {longest} points, so trials must be at least {longest}")
    return trials


def _fit_decaying(counts: Floats, times: Floats, share: float) -> Decaying:
    _require_times(times, "lengths=decaying")
    ages = times - times.min()
    fits = [
        (*_regress(np.vander((delay / (delay + ages)) ** 2, 2, increasing=True), counts), delay)
        for delay in (ages.max() * np.geomspace(1e-3, 3, 36)).tolist()
    ]
    _, best, delay = min(fits, key=lambda fit: fit[0])
    return Decaying(float(times.min()), delay, *_thinned(best, share))


def _require_times(times: Floats, user: str) -> None:
    if np.isnan(times).any() or np.ptp(times) == 0:
        raise FitError(f"{user} needs windows with differing times: give each event its time")


def _waves(times: Floats, season: float, order: int) -> Floats:
    angles = np.outer(times % season * (2 * np.pi / season), np.arange(order + 1))
    waves = np.stack((np.cos(angles), np.sin(angles)), axis=2).reshape(len(times), -1)
    return np.delete(waves, 1, axis=1)  # the sine of harmonic 0


def _regress(design: Floats, counts: Floats) -> tuple[float, Floats]:
    """Poisson regression whose first column is 1: -log likelihood, and the coefficients."""
    mean, relative = counts.mean(), counts / counts.mean()

    def loss(coefficients: Floats) -> tuple[float, Floats]:
        logs = np.minimum(design @ coefficients, 50)
        rates = np.exp(logs)
        return float((rates - relative * logs).mean()), (rates - relative) @ design / len(counts)

    columns = design.shape[1]
    found = optimize.minimize(
        loss, np.zeros(columns), jac=True, bounds=[(-10, 10)] * columns, tol=1e-12
    )
    found.x[0] += np.log(mean)
    return found.fun * counts.sum(), found.x


def _thinned(coefficients: Floats, share: float) -> list[float]:
    return [float(np.clip(coefficients[0] + np.log(share), -20, 20)), *coefficients[1:].tolist()]
