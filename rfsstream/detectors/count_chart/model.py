"""The settings and the stored model of the `count-chart` detector."""

import math
from functools import cached_property
from typing import Annotated, Literal

import numpy as np
from msgspec import Meta

from rfsstream.detectors.fitted import FittedSettings, Model
from rfsstream.detectors.parts import Part
from rfsstream.stats.arrays import Floats
from rfsstream.stats.classifiers import log_kernel_sums
from rfsstream.stats.frailty import MAX_SHAPE, Frailty
from rfsstream.stats.survival import Survival

Method = Literal["shewhart", "svdd", "log-ratio", "logit"]
_Factor = Annotated[float, Meta(ge=1, le=100)]
_Coefficient = Annotated[float, Meta(ge=-1e30, le=1e30)]


class CountChartSettings(FittedSettings, frozen=True, kw_only=True):
    method: Annotated[Method, Meta(description="The chart to keep")] = "shewhart"
    shift: Annotated[
        _Factor | tuple[_Factor, ...],
        Meta(description="The rise that log-ratio and logit look for: a factor, or one a series"),
    ] = 1.5
    removal_alpha: Annotated[
        Annotated[float, Meta(ge=0, le=0.5)] | None,
        Meta(description="Remove history that alarms at this level; by default only gross rows"),
    ] = None
    training_rows: Annotated[
        int,
        Meta(ge=5, le=20_000, description="Simulated rows of each class that logit learns from"),
    ] = 5000
    outside: Annotated[
        float, Meta(ge=0.001, lt=1, description="Share of the history outside svdd's boundary")
    ] = 0.2


class Linear(Part, frozen=True):
    """The log odds of a shift: intercept + Σ slopeᵢxᵢ + interaction × Σ xᵢxⱼ over all pairs."""

    intercept: _Coefficient
    slopes: list[_Coefficient]
    interaction: _Coefficient = 0.0

    @cached_property
    def weights(self) -> Floats:
        return np.array(self.slopes)

    def log_odds(self, counts: Floats) -> Floats:
        odds: Floats = self.intercept + counts @ self.weights
        return odds + self.interaction * pair_products(counts) if self.interaction else odds


def pair_products(counts: Floats) -> Floats:
    products: Floats = (counts[..., 1:] * counts.cumsum(axis=-1)[..., :-1]).sum(axis=-1)
    return products


class Sphere(Part, frozen=True):
    """An SVDD: support vectors in the coordinates of `kernel_coordinates`, and their weights."""

    vectors: Annotated[list[list[_Coefficient]], Meta(min_length=1, max_length=1000)]
    weights: list[Annotated[float, Meta(gt=0, le=1)]]
    centre_norm: Annotated[float, Meta(ge=0, le=2)]  # Σ αᵢαⱼK(xᵢ, xⱼ)

    @cached_property
    def _arrays(self) -> tuple[Floats, Floats]:
        return np.array(self.vectors), np.array(self.weights)

    def remoteness(self, points: Floats) -> Floats:
        """−log Σ αᵢK(z, xᵢ): it rises with the kernel distance, but does not level off."""
        return -log_kernel_sums(points, *self._arrays)

    def kernel_distance(self, remoteness: float) -> float:
        return math.sqrt(max(1 - 2 * math.exp(-remoteness) + self.centre_norm, 0.0))


def kernel_coordinates(process: Frailty, counts: Floats) -> Floats:
    """Whitened counts, scaled so that the kernel keeps its reach however many series there are."""
    points: Floats = (counts - process.means) @ process.whitening * (2 / len(process.rates)) ** 0.5
    return points


class CountChartModel(Model, frozen=True, kw_only=True, dict=True):
    method: Method
    rates: list[Annotated[float, Meta(ge=1e-30, le=1e30)]]
    shape: Annotated[float, Meta(ge=1e-12, le=MAX_SHAPE)]
    # Absent only for log-ratio with one shift for all series, whose p-value has a closed form.
    survival: Survival | None = None
    linear: Linear | None = None  # for log-ratio and logit
    sphere: Sphere | None = None  # for svdd

    def __post_init__(self) -> None:
        if self.kind != "counts" or not 2 <= self.dimension == len(self.rates):
            raise ValueError("the kind must be counts, with a rate for each of two or more series")
        parts = (self.linear is not None, self.sphere is not None)
        if parts != (self.method in ("log-ratio", "logit"), self.method == "svdd"):
            raise ValueError("linear goes with log-ratio and logit, and sphere with svdd")
        if self.survival is None and self.method != "log-ratio":
            raise ValueError(f"the {self.method} method needs a survival table")
        rows = self.sphere.vectors if self.sphere else [self.linear.slopes] if self.linear else []
        if any(len(row) != self.dimension for row in rows):
            raise ValueError("slopes and support vectors need a value for each series")
        if self.sphere and len(self.sphere.weights) != len(rows):
            raise ValueError("each support vector needs a weight")

    @cached_property
    def process(self) -> Frailty:
        return Frailty(np.array(self.rates), self.shape)
