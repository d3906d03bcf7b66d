"""The predictive check as one would first write it: NumPy and scipy.stats, an event at a time."""

from dataclasses import dataclass, field

import numpy as np
from scipy import stats

from rfsstream.stats.arrays import Floats

ALPHA, DISCOUNT, DIMENSION = 0.01, 0.9, 2


@dataclass
class PlainPredictiveCheck:
    """One key, from Jeffreys' prior: Gamma(c, d) and Normal-inverse-Wishart(m, weight, nu, psi)."""

    c: float = 0.5
    d: float = 0.0
    m: Floats = field(default_factory=lambda: np.zeros(DIMENSION))
    weight: float = 0.0
    nu: float = -1.0
    psi: Floats = field(default_factory=lambda: np.zeros((DIMENSION, DIMENSION)))

    def observe(self, points: Floats) -> float:
        n, p_value = len(points), np.nan
        mean = points.mean(axis=0) if n else self.m
        if self.d:
            parts = [self._count_p_value(n)]
            if n and self.weight > DIMENSION and self.nu > DIMENSION - 1:
                parts.append(self._location_p_value(n, mean))
            p_value = stats.chi2.sf(-2 * np.log(parts).sum(), 2 * len(parts))
        if not p_value < ALPHA:
            self._learn(points, mean)
        return p_value

    def _count_p_value(self, n: int) -> float:
        counts = np.arange(n + int(4 * self.c / self.d) + 30)
        chances = stats.nbinom.pmf(counts, self.c, self.d / (self.d + 1))
        return 1 - chances[chances > chances[n] * (1 + 1e-9)].sum()

    def _location_p_value(self, n: int, mean: Floats) -> float:
        shift, freedom = mean - self.m, self.nu - DIMENSION + 1
        distance = shift @ np.linalg.solve(self.psi, shift) / (1 / n + 1 / self.weight)
        return stats.f.sf(distance * freedom / DIMENSION, DIMENSION, freedom)

    def _learn(self, points: Floats, mean: Floats) -> None:
        n, kept = len(points), DISCOUNT * self.weight
        share, shift, centred = n and n / (kept + n), mean - self.m, points - mean
        self.c, self.d = DISCOUNT * self.c + n, DISCOUNT * self.d + 1
        self.psi = DISCOUNT * self.psi + centred.T @ centred + kept * share * np.outer(shift, shift)
        self.m, self.weight, self.nu = self.m + share * shift, kept + n, DISCOUNT * self.nu + n
