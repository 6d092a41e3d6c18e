"""What a family is given to declare one observed variable, and the priors that families share."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, Protocol

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from numpy.typing import ArrayLike
from pytensor.tensor import TensorVariable

from pymc_hsmm.distributions.variance import Variance
from pymc_hsmm.errors import warn
from pymc_hsmm.families import links
from pymc_hsmm.screening.spreads import Spread, spreads_of, stuck_stretch
from pymc_hsmm.spec.options import FORMAT_1_PRIORS

Bounds = tuple[float, float]
REAL = (-np.inf, np.inf)
POSITIVE = (0.0, np.inf)
UNIT = (0.0, 1.0)


class Declare(Protocol):
    """Adds a parameter to the model, with the user's prior if there is one."""

    tied: Sequence[str]  # the parameters that have one value for all states

    def __call__(
        self, name: str, default: TensorVariable, dims: Sequence[str], bounds: Bounds = REAL
    ) -> TensorVariable: ...


@dataclass(frozen=True)
class MeanCovariates:
    """The `pm.Data` of a `mean` formula. `column` is the one channel that it moves, if not all."""

    prefix: str
    matrix: TensorVariable
    column: int | None


@dataclass(frozen=True)
class Block:
    """One observed variable in the making, inside the model's context.

    Attributes
    ----------
    y : the readings that scale the priors, (time,) or (time, channel), with NaN where missing
    exact : `y` without the censored readings
    y_lengths : of the sequences in `y`. After an update they are less than the model's `lengths`.
    channel : the dimension of the columns, if there are several
    group : the index of each step's group, if there are groups
    """

    prefix: str
    columns: Sequence[str]
    y: np.ndarray
    exact: np.ndarray
    y_lengths: Sequence[int]
    channel: tuple[str, ...]
    levels: Sequence[Any]
    states: TensorVariable
    group: TensorVariable | None
    lengths: Sequence[int] | None
    covariates: Sequence[MeanCovariates]
    priors: str
    declare: Declare

    @property
    def shape(self) -> tuple[TensorVariable, ...]:
        return tuple(pm.modelcontext(None).dim_lengths[dim] for dim in ("time", *self.channel))

    def dimension(self, name: str, labels: Sequence[Any]) -> str:
        """Add a dimension, and return its full name."""
        pm.modelcontext(None).add_coord(self.prefix + name, labels)
        return self.prefix + name

    def parameter(
        self,
        name: str,
        default: TensorVariable,
        bounds: Bounds = REAL,
        dims: Sequence[str] | None = None,
    ) -> TensorVariable:
        """Declare a parameter, by default one for each state and channel."""
        dims = ("state", *self.channel) if dims is None else dims
        return self.declare(self.prefix + name, default, dims, bounds)

    def each_step(self, name: str, default: TensorVariable, bounds: Bounds) -> TensorVariable:
        """Declare a parameter of each state and channel, and return its value at each step."""
        return self.parameter(name, default, bounds)[self.states]

    def location(
        self,
        name: str,
        default: TensorVariable,
        link: links.LinkFunction,
        bounds: Bounds = REAL,
        unit: ArrayLike = 1.0,
    ) -> tuple[TensorVariable, TensorVariable]:
        """Return a parameter at each step as groups and covariates move it, and before the latter.

        `unit` is a large difference on the scale of the link.
        """
        own = self.parameter(name, default, bounds)
        if self.group is None:
            base = own[self.states]
        else:
            prior = pm.HalfNormal.dist(0.3 * np.asarray(unit))
            spread = self.parameter(f"{name}_spread", prior, POSITIVE, self.channel)
            full, dims = self.prefix + name, ("group", "state", *self.channel)
            if tied := full in self.declare.tied:  # then each group has one value for all states
                own, dims = own[0], ("group", *self.channel)
            if link.around is None:
                moved = link.moved(own, spread * pm.Normal(f"{full}_z", dims=dims))
                groups = pm.Deterministic(f"{full}_group", moved, dims=dims)
            else:
                groups = link.around(f"{full}_group", link.scale(own), spread, dims=dims)
            base = groups[self.group] if tied else groups[self.group, self.states]
        effects = [self._effect(x, np.asarray(unit)) for x in self.covariates]
        return (link.moved(base, sum(effects[1:], effects[0])) if effects else base), base

    def _effect(self, covariates: MeanCovariates, unit: np.ndarray) -> TensorVariable:
        matrix, column = covariates.matrix, covariates.column
        channel = self.channel if column is None else ()
        unit = (unit if column is None or unit.ndim == 0 else unit[column])[..., None]
        dims = ("state", *channel, f"{covariates.prefix}mean_coef")
        slope = self.declare(f"{covariates.prefix}slope", pm.Normal.dist(0.0, unit), dims)
        rows = matrix.dimshuffle(0, *"x" * len(channel), 1)
        effect = (slope[self.states] * rows).sum(axis=-1)
        return effect if column is None else effect[:, None] * np.eye(len(self.columns))[column]

    def trend(self) -> tuple[TensorVariable, TensorVariable]:
        """Return the slopes that `location` has declared, at each step, and their covariates."""
        model, slopes = pm.modelcontext(None), []
        for x in self.covariates:
            slope = model[f"{x.prefix}slope"][self.states]
            if x.column is not None:
                slope = slope[:, None, :] * np.eye(len(self.columns))[x.column][:, None]
            slopes.append(slope)
        matrices = [x.matrix for x in self.covariates]
        return pt.concatenate(slopes, axis=-1), pt.concatenate(matrices, axis=-1)

    def real_mean(self) -> TensorVariable:
        """Declare `mu` on the real line, and return the mean of each step."""
        centre, sd = np.nanmean(self.y, axis=0), np.nanstd(self.y, axis=0)
        sd = np.where(sd > 0, sd, np.maximum(np.abs(centre), 1))
        width = np.maximum(2 * sd, np.nanmax(np.abs(self.y - centre), axis=0))
        named = {"paper": (0.0, 100.0), FORMAT_1_PRIORS: (centre, 2 * sd)}
        prior = pm.Normal.dist(*named.get(self.priors, (centre, width)))
        return self.location("mu", prior, links.IDENTITY, unit=sd)[0]

    def positive_mean(self) -> tuple[TensorVariable, TensorVariable]:
        """Declare a positive `mu`, and return what `location` does."""
        centre = np.nanmean(self.y, axis=0)
        prior = pm.LogNormal.dist(np.log(np.where(centre > 0, centre, 1)), 2.0)
        return self.location("mu", prior, links.LOG, POSITIVE)

    def spread(self, values: np.ndarray) -> Spread:
        """Measure `exact`, or a function of it, and report a sensor that seems stuck."""
        for name, column in zip(self.columns, values.reshape(len(values), -1).T, strict=True):
            if self.priors != FORMAT_1_PRIORS and (stuck := stuck_stretch(column)):
                warn(
                    f"{name!r} is stuck at one value for {stuck[1]:,} steps from row {stuck[0]}. "
                    "If that is a fault of the sensor, set those rows to NaN, or they will take a "
                    "state of their own. If it is a detection limit, declare it in `censored`."
                )
        return spreads_of(values)

    def variance(self, spread: Spread) -> TensorVariable:
        """Declare `sigma2`, for each state and channel."""
        if self.priors == "paper":
            prior = pm.InverseGamma.dist(3.0, 3.0)
        elif self.priors == FORMAT_1_PRIORS:
            centre, sd = np.nanmean(self.y, axis=0), np.nanstd(self.y, axis=0)
            sd = np.where(sd > 0, sd, np.maximum(np.abs(centre), 1))
            prior = pm.InverseGamma.dist(1.0, 0.1 * sd**2)
        else:
            prior = Variance.dist(spread.quiet**2 / 2, spread.floor**2, spread.whole**2)
        return self.parameter("sigma2", prior, POSITIVE)

    def concentration(
        self, name: str, centre: float, spread: Spread, power: float, factor: float = 1.0
    ) -> TensorVariable:
        """Declare a parameter of about `factor` / sd ** `power`; return its value at each step."""
        prior = pm.LogNormal.dist(centre, 1.25 * power)
        if np.any(spread.floor):
            least = np.where(spread.floor, spread.floor, 1e-3 * spread.quiet)
            prior = pm.Truncated.dist(prior, 0.0, factor / least**power)
        return self.each_step(name, prior, POSITIVE)
