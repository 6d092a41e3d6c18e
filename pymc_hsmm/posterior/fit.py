"""A posterior together with its model: what every analysis starts from."""

import copy
import hashlib
import pickle
from collections.abc import Callable, Hashable, Iterable, Iterator
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
import pymc as pm
import xarray as xr
from numpy.typing import ArrayLike
from pytensor.graph.traversal import ancestors
from pytensor.tensor import TensorVariable

from pymc_hsmm._compat import Draws, group, group_names
from pymc_hsmm.families import family_of
from pymc_hsmm.families.vonmises import unwrapped
from pymc_hsmm.graph.chain_model import ChainModel
from pymc_hsmm.graph.evaluate import TableFunction
from pymc_hsmm.graph.groups import Grouping, axes_along, find_groupings
from pymc_hsmm.graph.locality import MOVES, VIEWS
from pymc_hsmm.graph.marginal import with_chain
from pymc_hsmm.graph.model_logp import Draw
from pymc_hsmm.kernels.dispatch import draw_path, smooth
from pymc_hsmm.kernels.entry.backward import FINE
from pymc_hsmm.kernels.entry.paths import PathDraw
from pymc_hsmm.kernels.entry.smoothing import Expectations
from pymc_hsmm.kernels.stays import Stays
from pymc_hsmm.kernels.tables import Tables
from pymc_hsmm.posterior.link import (
    as_updated,
    description_of,
    fitted_description,
    fitted_designs,
    link_to,
    model_for,
)
from pymc_hsmm.posterior.matching import matched, require_same_scales, respelled, same_data
from pymc_hsmm.posterior.verdict import Verdict
from pymc_hsmm.symbolic.expressions import made_by

# Attributes of a posterior that was not sampled: how it was made, and what speaks against it.
APPROXIMATION, DOUBTS = "approximation", "approximation_doubts"
STOPPED = "stopped"  # the attribute that says why: "converged", "ceiling" or "interrupted"
THIN = "Thin the fit first, as with idata.isel(draw=slice(None, None, 10))."


def interval(samples: ArrayLike, prob: float, axis: int = 0) -> dict[str, np.ndarray]:
    """Summarise samples by their mean and a central interval."""
    if not 0 < prob < 1:
        raise ValueError(f"`prob` must lie between 0 and 1, not {prob}.")
    samples = np.asarray(samples)
    with np.errstate(invalid="ignore"):
        bounds = np.quantile(samples, [(1 - prob) / 2, (1 + prob) / 2], axis=axis)
    lower, upper = np.where(np.isposinf(samples).all(axis=axis), np.inf, bounds)
    return {"mean": np.mean(samples, axis=axis), "lower": lower, "upper": upper}


class Fit:
    """Reads parameter draws, and draws paths where the posterior holds none."""

    def __init__(
        self, idata: Draws, model: pm.Model | None = None, reading: ChainModel | None = None
    ) -> None:
        if model is not None and not isinstance(model, pm.Model):
            raise TypeError(
                f"`model` is a {type(model).__name__}. Give data by keyword, as in future=..., "
                "new_data=... or conditions=..."
            )
        self.idata = idata
        draws = group(idata)
        self.model = as_updated(idata, with_chain(model_for(idata) if model is None else model))
        self.link = link_to(idata, self.model)
        kept = None if self.link is None else self.link.reading
        self.reading = reading or kept or ChainModel(self.model)
        self.name = self.reading.chain.name
        self.description = description_of(self.model)
        # Unlike the description, these stay when the fit is read over other steps.
        self.responses = {x.name: x for x in self.description.responses} if self.description else {}
        if self.description and (fitted := fitted_description(idata)):
            draws = respelled(draws, fitted, self.description)
        elif self.description is None:
            require_same_scales(fitted_designs(idata), self.model)
        self.posterior = matched(draws, self.reading, self.state_dims)
        self.arrays = {rv.name: self.posterior[rv.name].values for rv in self.reading.parameters}
        self.verdicts: dict[Callable[[Fit], Verdict], Verdict] = {}
        self._smoothed: dict[int | None, np.ndarray] = {}
        self.stream = 0  # of random numbers, for the paths that are drawn here
        self.paths = None
        if self.name in self.posterior and same_data(idata, self.reading):
            paths = self.posterior[self.name].transpose("chain", "draw", ...)
            self.paths = paths.values if paths.shape[-1] == self.n_steps else None
        self.n_chains = self.posterior.sizes["chain"]
        self.n_draws = self.posterior.sizes["draw"]

    @classmethod
    def of(cls, idata: Draws, model: pm.Model | None = None) -> "Fit":
        """Accept a fit that has been read already."""
        return idata if isinstance(idata, Fit) else cls(idata, model)

    def over(self, reading: ChainModel, time: pd.Index, sequences: pd.DataFrame) -> "Fit":
        """Return the same draws, read with this model over other steps."""
        other = copy.copy(self)
        other.__dict__.pop("tables", None)
        other.__dict__.pop("groupings", None)
        other.reading = reading
        other.model = reading.model
        other.description = None
        other.paths = None
        other.verdicts, other.link, other._smoothed = {}, None, {}
        other.states = self.states
        other.sequences = sequences
        other.time = time.rename(self.time.name)
        return other

    def with_arrays(self, arrays: dict[str, np.ndarray]) -> "Fit":
        """Return the same fit with other draws of some parameters."""
        other = copy.copy(self)
        other.arrays, other.paths = self.arrays | arrays, None
        other.verdicts, other.link, other._smoothed = {}, None, {}
        return other

    @property
    def is_approximate(self) -> bool:
        return APPROXIMATION in group(self.idata).attrs

    def judged(self, judge: Callable[["Fit"], Verdict]) -> Verdict:
        """Return a verdict that takes a while. It is kept for all later calls on the same draws."""
        if self.link is not None and not self.verdicts and self.link.holds(self.model):
            contents = [(name, x.shape, x.tobytes()) for name, x in self.arrays.items()]
            digest = hashlib.sha256(pickle.dumps(contents)).digest()
            self.verdicts = self.link.verdicts.setdefault(digest, {})
        if judge not in self.verdicts:
            self.verdicts[judge] = judge(self)
        return self.verdicts[judge]

    def stat(self, name: str) -> xr.DataArray | None:
        """Return one of the sampler's stats, if it is recorded."""
        known = "sample_stats" in group_names(self.idata)
        return group(self.idata, "sample_stats").get(name) if known else None

    @property
    def round_trips(self) -> np.ndarray | None:
        """How many each chain made between the ends of its ladder, if the run was tempered."""
        counts = self.stat("round_trips")
        return None if counts is None else counts.max("draw").values

    @property
    def n_steps(self) -> int:
        return self.reading.n_steps

    @property
    def lengths(self) -> np.ndarray:
        return self.reading.lengths

    def dims(self, variables: Iterable[TensorVariable]) -> list[str]:
        """List the named dimensions of some variables."""
        found = (self.model.named_vars_to_dims.get(x.name) or () for x in variables)
        return [dim for dims in found for dim in dims if dim is not None]

    @cached_property
    def time(self) -> pd.Index:
        """The user's label for each step."""
        if self.description is not None and len(self.description.frame) == self.n_steps:
            return self.description.frame.index.rename("time")
        observed = (self.model[o.name] for o in self.reading.observations)
        for dim in self.dims([self.reading.chain, *observed]):
            if len(self.model.coords.get(dim) or ()) == self.n_steps:
                return pd.Index(self.model.coords[dim], name=dim, tupleize_cols=False)
        return pd.RangeIndex(self.n_steps, name=(*self.dims([self.reading.chain]), "time")[0])

    @cached_property
    def sequences(self) -> pd.DataFrame:
        """The user's labels of each sequence, by column. The index is its number in the fit."""
        n = len(self.reading.lengths)
        if self.description is not None and len(self.description.lengths) == n:
            return self.description.sequences
        model, labels = self.model, dict[Hashable, pd.Index]()
        holders = set(ancestors([self.reading.parts.lengths])).intersection(model.data_vars)
        for dim in [*self.dims(x for x in holders if x.ndim == 1), "sequence"]:
            if len(model.coords.get(dim) or ()) == n:
                labels[dim] = pd.Index(model.coords[dim], tupleize_cols=False)
        for kind in self.groupings if n > 1 else ():
            if kind.name in model.coords and (own := kind.of_sequences(self.lengths)) is not None:
                labels[kind.name] = pd.Index(kind.labels, tupleize_cols=False)[own]
        return pd.DataFrame(labels, pd.RangeIndex(n))

    @cached_property
    def groupings(self) -> list[Grouping]:
        """The kinds of group that have effects of their own."""
        if (own := self.description) is None:
            return find_groupings(self.reading)
        if "group_index" not in self.model.named_vars:
            return []
        index, axes = self.model["group_index"], axes_along(self.reading, "group")
        return [Grouping(own.settings.group, own.groups, index.get_value(), [index], axes)]

    @cached_property
    def state_dims(self) -> list[str]:
        """The model's dimensions that run over states."""
        parts = self.reading.parts
        direct = [rv for rv in self.feeding([parts.P, parts.init]) if rv.ndim in (1, 2)]
        typical = self.reading.space.typical
        direct = [rv for rv in direct if set(typical[rv.name].shape) == {self.n_states}]
        dims = dict.fromkeys(["state", *self.dims(direct), "next_state"])
        lengths = self.model.dim_lengths
        return [
            d for d in dims if d in lengths and self.reading.peek([lengths[d]])[0] == self.n_states
        ]

    @property
    def n_states(self) -> int:
        return self.reading.n_states

    @cached_property
    def states(self) -> pd.Index:
        """The user's name for each state."""
        dim = (*self.state_dims, "state")[0]
        labels = self.model.coords[dim] if self.state_dims else None
        return pd.Index(labels or range(self.n_states), name=dim, tupleize_cols=False)

    def feeding(self, outputs: Iterable[TensorVariable]) -> list[TensorVariable]:
        """Return the parameters that expressions use directly."""
        used = set(ancestors(list(outputs)))
        return [rv for rv in self.reading.parameters if self.reading.placeholders[rv] in used]

    def kept(self, max_draws: int | None) -> np.ndarray:
        """Return evenly spaced draw numbers, the same for each chain, `max_draws` in all."""
        if max_draws is not None and max_draws < 1:
            raise ValueError("`max_draws` must be at least 1, or None for all draws.")
        n = self.n_draws if max_draws is None else max(max_draws // self.n_chains, 1)
        return np.linspace(self.n_draws - 1, 0, min(n, self.n_draws)).round().astype(int)[::-1]

    def draws(
        self, max_draws: int | None = None, chains: Iterable[int] | None = None
    ) -> Iterator[Draw]:
        """Yield parameter values by name, chain after chain; `at__` is (chain, draw)."""
        for chain in range(self.n_chains) if chains is None else chains:
            for draw in self.kept(max_draws):
                at = chain, draw
                yield {"at__": at} | {name: array[at] for name, array in self.arrays.items()}

    @cached_property
    def angles(self) -> set[str]:
        """The variables that are directions, by their own law or as the mean of an angle."""
        model = self.model
        found = {rv for rv in self.reading.parameters if family_of(rv).circular}
        found |= {
            rv for rv, x in model.rvs_to_transforms.items() if getattr(x, "name", "") == "circular"
        }
        for o in self.reading.observations:
            if o.family.circular:
                mean = o.declared.owner.op.dist_params(o.declared.owner)[0]
                while mean.name is None and mean.owner and made_by(mean, (*MOVES, *VIEWS)):
                    mean = mean.owner.inputs[0]
                found.add(mean)
        return {x.name for x in found if x.name}

    def averageable(self, name: str) -> xr.DataArray:
        """Return the draws of a variable; of an angle, within half a turn of their mean."""
        array = self.posterior[name].transpose("chain", "draw", ...)
        return array.copy(data=unwrapped(array.values, (0, 1))) if name in self.angles else array

    def mean(self) -> Draw:
        """Return the posterior mean; for whole-number parameters, the median."""
        means = {}
        for name, draws in self.arrays.items():
            if draws.dtype.kind != "f":
                means[name] = np.quantile(draws, 0.5, axis=(0, 1), method="lower")
            elif name in self.angles:
                means[name] = np.angle(np.exp(1j * draws).mean(axis=(0, 1)))
            else:
                means[name] = draws.mean(axis=(0, 1))
        return means

    def by_draw(self, rows: ArrayLike, max_draws: int | None, **coords: Any) -> xr.DataArray:
        """Label one array per draw as (chain, draw, ...)."""
        kept, rows = self.kept(max_draws), np.asarray(rows)
        front = {
            "chain": self.posterior["chain"].values,
            "draw": self.posterior["draw"].values[kept],
        }
        shape = (self.n_chains, len(kept), *rows.shape[1:])
        return xr.DataArray(rows.reshape(shape), front | coords, [*front, *coords])

    @cached_property
    def tables(self) -> TableFunction:
        return TableFunction(self.reading)

    def decode(self, values: Draw, seed: int | None) -> tuple[PathDraw, Tables]:
        """Draw a path (the best one if `seed` is None), and return it with its tables."""
        drawn, tables = self.tables.run(lambda t: draw_path(t, seed is None, seed or 0), values)
        if drawn.n_stays == 0:
            raise self.tables.explain(tables)
        return drawn, tables

    def draw_path(self, values: Draw, seed: int | None) -> np.ndarray:
        """Return the path of `decode` alone."""
        return self.decode(values, seed)[0].path

    def loglik(self, values: Draw) -> np.ndarray:
        """Return each sequence's log-likelihood with the states summed out."""
        return self.tables.run(lambda t: draw_path(t, False, 0), values)[0].loglik

    def expectations(self, values: Draw) -> tuple[Expectations, Tables]:
        """Run forward-backward."""
        result, tables = self.tables.run(smooth, values)
        if result.status != FINE or not np.isfinite(result.loglik).all():
            raise self.tables.explain(tables)
        return result, tables

    def smoothed_total(self, max_draws: int | None) -> np.ndarray:
        """Add up the (state, time) probabilities over draws, once for a report and its plots."""
        if max_draws not in self._smoothed:
            each = (self.expectations(values)[0].emission for values in self.draws(max_draws))
            self._smoothed[max_draws] = sum(each, np.zeros((self.n_states, self.n_steps)))
        return self._smoothed[max_draws]

    def path(self, values: Draw) -> np.ndarray:
        """Return the stored path of a draw, or else one that is the same at every call."""
        if self.reading.observed_path is not None:
            return self.reading.observed_path
        if self.paths is not None:
            return np.require(self.paths[values["at__"]], "int16", ["C", "W"])
        seed = np.random.SeedSequence([*values["at__"], self.stream]).generate_state(1)[0]
        return self.draw_path(values, int(seed))

    def stays(self, path: np.ndarray, censoring: int | None = None) -> Stays:
        """List the stays of a path, by default censored as the model scores them."""
        censoring = self.reading.parts.censoring if censoring is None else censoring
        return Stays.of(path, self.reading.lengths, censoring)
