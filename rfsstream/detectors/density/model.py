"""The settings and the stored model of the `density` detector."""

from functools import cached_property
from typing import Annotated, Literal

import numpy as np
from msgspec import Meta

from rfsstream.detectors.density.curves import Bins, grid_size
from rfsstream.detectors.fitted import FittedSettings, Model
from rfsstream.detectors.parts import Part
from rfsstream.stats.densities import LEAST_VARIANCE, Components
from rfsstream.stats.survival import Survival


class DensitySettings(FittedSettings, frozen=True, kw_only=True):
    variance: Annotated[
        float, Meta(gt=0, lt=1, description="Share of the variance that the components explain")
    ] = 0.98
    limits: Annotated[
        Literal["held-out", "in-sample"],
        Meta(description="The statistics that set the limits; in-sample ones alarm too often"),
    ] = "held-out"
    bins: Annotated[
        int, Meta(ge=4, le=64, description="Bins that points are smoothed from; more shows detail")
    ] = 20
    min_points: Annotated[
        int, Meta(ge=1, le=1_000_000, description="A window with fewer points never alarms")
    ] = 5


class Profile(Part, frozen=True, kw_only=True):
    """The two charts of one feature, or of a given density."""

    centre: list[Annotated[float, Meta(ge=-1e4, le=1e4)]]
    axes: list[list[Annotated[float, Meta(ge=-1, le=1)]]]
    between: list[Annotated[float, Meta(ge=LEAST_VARIANCE, le=1e100)]]
    within: list[Annotated[float, Meta(ge=0, le=1e100)]]
    shape: Survival
    residual: Survival | None  # None where the components explained everything
    feature: Annotated[int, Meta(ge=0)] = 0
    bins: Bins | None = None  # for points
    # For a given density: what stands in for a zero.
    floor: Annotated[float, Meta(gt=0, le=1e300)] = 1.0

    def __post_init__(self) -> None:
        if not self.axes or any(len(axis) != len(self.centre) for axis in self.axes):
            raise ValueError("a profile needs one or more axes, each as long as its centre")
        if not len(self.between) == len(self.within) == len(self.axes) + 1:
            raise ValueError("between and within need a value for each axis and for the residual")
        if self.bins and len(self.centre) != 2 * self.bins.count:
            raise ValueError("a profile's centre needs two values for each bin")

    @cached_property
    def components(self) -> Components:
        return Components(*map(np.array, (self.centre, self.axes, self.between, self.within)))


class DensityModel(Model, frozen=True, kw_only=True, dict=True):
    profiles: Annotated[list[Profile], Meta(min_length=1)]
    min_points: Annotated[int, Meta(ge=1)] = 1

    def __post_init__(self) -> None:
        if self.kind == "points":
            if not all(p.bins and p.feature < self.dimension for p in self.profiles):
                raise ValueError("each profile needs bins, and a feature below the dimension")
            return
        shapes = [(len(profile.centre), profile.bins) for profile in self.profiles]
        if self.kind != "density" or shapes != [(grid_size(self.dimension), None)]:
            raise ValueError("the kind must be points, or density with one profile on its grid")

    @cached_property
    def charts(self) -> int:
        """How many charts can raise a false alarm, and so share alpha."""
        return sum(1 if profile.residual is None else 2 for profile in self.profiles)
