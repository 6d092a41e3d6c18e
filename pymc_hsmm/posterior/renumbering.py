"""Apply renumberings of the states to every group of a fit."""

from collections.abc import Callable, Mapping

import numpy as np
import xarray as xr

from pymc_hsmm.errors import warn
from pymc_hsmm.posterior import derived
from pymc_hsmm.posterior.fit import Fit
from pymc_hsmm.posterior.matching import matched
from pymc_hsmm.posterior.symmetry import Move

# No label shows in these, or they were not drawn given the posterior.
_UNTOUCHED = ("prior", "sample_stats", "warmup_sample_stats", "log_likelihood")

Change = Callable[[Move, np.ndarray], np.ndarray]


class Renumbering:
    """`chosen` (chain, draw) says which of the `moves` each posterior draw takes; -1 for none."""

    def __init__(self, fit: Fit, moves: list[Move], chosen: np.ndarray) -> None:
        self.fit = fit
        self.moves = moves
        self.chosen = xr.DataArray(chosen, [fit.posterior["chain"], fit.posterior["draw"]])
        self.changed = {name for move in moves for name in move.rules if move.changes(name)}
        self.changed.add(fit.name)
        self.left: list[str] = []

    def of(self, groups: Mapping[str, xr.Dataset]) -> dict[str, xr.Dataset]:
        """Return the groups that change."""
        fit, none = self.fit, xr.Dataset()
        posterior = self._rewritten("posterior", fit.posterior, self.chosen.values, none, none)
        result = {"posterior": posterior}
        for name, draws in sorted(groups.items(), key=lambda item: item[0] != "warmup_posterior"):
            untouched = name.startswith(_UNTOUCHED) or name == "posterior"
            if untouched or not {"chain", "draw"} <= set(draws.dims) or not draws.sizes["draw"]:
                continue
            if name.startswith("warmup"):  # it takes the move of its chain's first draw
                chosen = np.repeat(self.chosen.values[:, :1], draws.sizes["draw"], axis=1)
                if name == "warmup_posterior":
                    draws = matched(draws, fit.reading, fit.state_dims)
                given = [each.get("warmup_posterior", none) for each in (groups, result)]
                result[name] = self._rewritten(name, draws, chosen, *given)
                continue
            at = {dim: draws[dim].values for dim in ("chain", "draw")}
            if all(np.isin(labels, posterior[dim]).all() for dim, labels in at.items()):
                chosen = self.chosen.sel(at).values
                result[name] = self._rewritten(
                    name, draws, chosen, fit.posterior.sel(at), posterior.sel(at)
                )
            else:
                self.left.append(name)
        if self.left:
            warn(
                f"The states were renumbered, but {', '.join(self.left)} cannot be worked out "
                "again from the model, and may follow the old numbers. Compute that afresh."
            )
        return result

    def _apply(self, array: xr.DataArray, chosen: np.ndarray, change: Change) -> xr.DataArray:
        array = array.transpose("chain", "draw", ...).copy()
        for number, move in enumerate(self.moves):
            for chain, row in enumerate(chosen == number):
                if row.any():
                    array.values[chain, row] = change(move, array.values[chain, row])
        return array

    def _direct(self, group: str, name: str, array: xr.DataArray) -> Change | None:
        """Return how a variable changes, if that is by a mere permutation."""
        fit = self.fit
        if group == "log_prior" and name in fit.arrays:
            core = fit.arrays[name].ndim - array.ndim
            return lambda move, x: move.apply(name, x, core)
        if name == fit.name and group != "log_prior":
            return Move.renumber
        if name in fit.arrays:
            return lambda move, x: move.apply(name, x)
        dims = array.transpose("chain", "draw", ...).dims
        axes = tuple(i - len(dims) for i, dim in enumerate(dims) if dim in fit.state_dims)
        if axes and name not in fit.model.named_vars and not name.endswith("__"):
            return lambda move, x: move.permute(x, axes)
        return None

    def _free(self, *datasets: xr.Dataset) -> dict[str, np.ndarray]:
        """Return the draws of the free variables, each from the last dataset that has them."""
        return {
            rv.name: dataset[rv.name].transpose("chain", "draw", ...).values
            for dataset in datasets
            for rv in self.fit.model.free_RVs
            if rv.name in dataset
        }

    def _reproduces(self, name: str, array: xr.DataArray, free: derived.Arrays) -> bool:
        """Tell whether the model gives a stored Deterministic: it may be of other data."""
        first = {key: x[:1, :1] for key, x in free.items()}
        stored = array.transpose("chain", "draw", ...).values[:1, :1]
        try:
            found = derived.deterministic(self.fit.reading, self.fit.model[name], first)
        except (ValueError, IndexError, AssertionError):
            return False
        return found.shape == stored.shape and np.allclose(found, stored, equal_nan=True)

    def _rewritten(
        self,
        group: str,
        draws: xr.Dataset,
        chosen: np.ndarray,
        given_before: xr.Dataset,
        given: xr.Dataset,
    ) -> xr.Dataset:
        """Renumber one group, which may have been drawn `given` others."""
        reading, model = self.fit.reading, self.fit.model
        old = self._free(given_before, draws)
        new = {}
        for name, array in draws.items():
            if {"chain", "draw"} <= set(array.dims) and (
                change := self._direct(group, name, array)
            ):
                new[name] = self._apply(array, chosen, change)
        draws = draws.assign(new)
        free = self._free(given, draws)
        sampled = {model.rvs_to_values[rv].name for rv in reading.parameters} - set(self.fit.arrays)
        points = derived.transformed(reading, free) if sampled & set(draws) else {}
        for name in [name for name in draws if name not in new]:
            array = draws[name]
            if name in sampled:
                values = points[name]
            elif name in model.named_vars and model[name] in model.deterministics:
                needed = derived.sources(reading, model[name])
                if not needed & self.changed:
                    continue
                if not needed <= set(free) or not self._reproduces(name, array, old):
                    self.left.append(f"`{name}` in {group}")
                    continue
                values = derived.deterministic(reading, model[name], free)
            else:
                known = name in model.named_vars or name.endswith("__")
                if not known and "draw" in array.dims:
                    self.left.append(f"`{name}` in {group}")
                continue
            array = array.transpose("chain", "draw", ...)
            draws = draws.assign({name: array.copy(data=values.astype(array.dtype))})
        return draws
