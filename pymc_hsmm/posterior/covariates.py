"""The covariates of the stays and jumps, in their own units and as the model holds them."""

import re
from collections.abc import Hashable, Mapping, Sequence
from functools import cached_property
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd
import pytensor.scalar as ps
from pytensor.graph.traversal import toposort
from pytensor.tensor import TensorVariable
from pytensor.tensor.shape import Shape, Shape_i

from pymc_hsmm._compat import GATHERS
from pymc_hsmm.distributions.designs import design_of
from pymc_hsmm.errors import UnsupportedModelError, warn
from pymc_hsmm.graph.resizing import Moment, covariates_of_stays, params_at
from pymc_hsmm.posterior.fit import Fit
from pymc_hsmm.symbolic.expressions import made_by

Conditions = Mapping[Hashable, Any]
Setting = dict[TensorVariable, np.ndarray]  # one row of each array

_DESIGNS = {Moment.ENTRY: "X", Moment.DURING: "H", Moment.JUMP: "Z"}


def picks(x: TensorVariable, outputs: Sequence[TensorVariable]) -> bool:
    """Tell whether whole numbers serve as an index or a condition, and not as an amount."""
    whole = {x}
    for node in toposort(outputs):
        used = [i for i, part in enumerate(node.inputs) if part in whole]
        if (isinstance(node.op, GATHERS) and any(used)) or (
            used
            and made_by(
                node.outputs[0], ps.LogicalComparison | ps.Switch | ps.BinaryBitOp | ps.UnaryBitOp
            )
        ):
            return True
        if used and not made_by(node.outputs[0], Shape | Shape_i):
            whole |= {y for y in node.outputs if not getattr(y, "dtype", "f").startswith("f")}
    return False


def _without_levels(term: Hashable) -> str:
    """Return what the columns of one factor have in common, as "C(lake)" of "C(lake)[T.Paul]"."""
    return re.sub(r"\[T\..*?\]", "", str(term))


class Covariates:
    """Those that act at one moment.

    Attributes
    ----------
    arrays : those that hold amounts, and no index
    designs : the result of `duration_design` that each of those holds, or None
    description : that of a ready-made model, while this design is as it was built
    """

    def __init__(self, fit: Fit, moment: Moment) -> None:
        self.fit, self.name = fit, _DESIGNS[moment]
        self.params = params_at(fit.reading, moment)
        readers = [*fit.reading.parts.params, fit.reading.parts.P]
        self.arrays = {
            x: values
            for x, values in covariates_of_stays(fit.reading, moment).items()
            if values.ndim in (1, 2) and (values.dtype.kind == "f" or not picks(x, readers))
        }
        self.designs = {x: design_of(x, values) for x, values in self.arrays.items()}
        as_built = any(x.name == self.name and d is not None for x, d in self.designs.items())
        self.description = fit.description if as_built else None

    def _names(self, x: TensorVariable, n: int) -> list[Hashable]:
        fit = self.fit
        if self.arrays[x].ndim == 1:
            return [x.name or "x"]
        for dim in reversed(fit.dims([x, *fit.feeding(self.params)])):
            labels = fit.model.coords.get(dim) or ()
            if dim not in fit.state_dims and len(labels) == n:
                return list(labels)
        return [f"x{i}" for i in range(n)]

    @cached_property
    def _settable(self) -> pd.DataFrame:
        """All but an intercept: their `array`, `position`, `center`, `scale`, and `sd` there."""
        rows: dict[Hashable, tuple] = {}
        for x, design in self.designs.items():
            values = self.arrays[x].reshape(self.fit.n_steps, -1).astype(float)
            names = self._names(x, values.shape[1]) if design is None else design.columns
            for i in np.flatnonzero((np.ptp(values, axis=0) > 0) | (self.arrays[x].ndim == 1)):
                name = names[i]
                units = (0.0, 1.0) if design is None else (design.center[name], design.scale[name])
                key = f"{name} ({len(rows) + 1})" if name in rows else name
                rows[key] = (x, i, *units, values[:, i].std(), design is not None)
        fields = ["array", "position", "center", "scale", "sd", "own_units"]
        return pd.DataFrame(list(rows.values()), list(rows), fields)

    @cached_property
    def columns(self) -> pd.DataFrame:
        """Those of them that vary."""
        return self._settable.loc[[np.ptp(self._held(x)) > 0 for x in self._settable.iloc]]

    @property
    def values(self) -> np.ndarray:
        """The `columns` as the model holds them, (column, time)."""
        return np.reshape([self._held(x) for x in self.columns.iloc], (-1, self.fit.n_steps))

    @property
    def raw(self) -> list[Hashable]:
        """The columns of the frame that a ready-made model's formula reads."""
        return self.description.formulas[self.name].columns if self.description else []

    @property
    def names(self) -> list[Hashable]:
        """What conditions may name."""
        return list(dict.fromkeys([*self.raw, *self._settable.index]))

    @property
    def acts(self) -> np.ndarray:
        """Which of the `columns` act in which state, as (column, state)."""
        if self.description is None:
            return np.ones((len(self.columns), self.fit.n_states), bool)
        return self.description.terms_by_state(self.name).T[self.columns["position"].tolist()]

    def entangled(self) -> list[str]:
        """List the terms that cannot move alone, as `a` beside `a:b`; a factor's levels can."""
        found = []
        for name in self.raw:
            word = rf"(?<!\w){re.escape(str(name))}(?!\w)"
            own = [term for term in self.columns.index if re.search(word, term)]
            if len(set(map(_without_levels, own))) > 1:
                found += own
        return found

    def observed(self) -> dict[Hashable, np.ndarray]:
        """Return the values that each covariate took, in its own units."""
        if self.description is not None and self.raw:
            return {name: self.description.frame[name].to_numpy() for name in self.raw}
        return {name: self._in_own_units(name) for name in self.columns.index}

    def _in_own_units(self, name: Hashable) -> np.ndarray:
        column = self._settable.loc[name]
        if (design := self.designs[column["array"]]) is None:
            return self._held(column)
        return design.held_values[design.columns[column["position"]]].to_numpy()

    def _held(self, column: pd.Series) -> np.ndarray:
        values = self.arrays[column["array"]].reshape(self.fit.n_steps, -1)
        return values[:, column["position"]].astype(float)

    def _steady(self, raw: Conditions) -> Setting:
        rows = {}
        for x, design in self.designs.items():
            if self.description is not None and x.name == self.name:
                rows[x] = self.description.steady(self.name, raw)
            elif design is not None:
                rows[x] = design.held({})
            else:
                rows[x] = np.array(self.arrays[x].mean(axis=0, dtype=float))
        return rows

    @cached_property
    def _average(self) -> Setting:
        try:
            return self._steady({})
        except ValueError as error:
            raise UnsupportedModelError(
                "A term has no value with its covariate at its mean, so name that covariate in "
                f"`conditions`. {error}"
            ) from error

    def setting(self, conditions: Conditions) -> Setting:
        """Hold those of the `conditions` that act here; the rest are at their mean."""
        raw = {name: value for name, value in conditions.items() if name in self.raw}
        steady = self._steady(raw) if raw else self._average
        rows = {x: row.copy() for x, row in steady.items()}
        for name, value in conditions.items():
            if name in raw or name not in self._settable.index:
                continue
            column = self._settable.loc[name]
            if not isinstance(value, Real | np.bool_) or not np.isfinite(float(value)):
                raise ValueError(f"The condition {name!r} needs a number, not {value!r}.")
            design = self.designs[column["array"]]
            total = float(value) * (1 if design is None else design.n_summed)
            rows[column["array"]].flat[column["position"]] = (total - column.center) / column.scale
            seen = self._held(column)
            if not column["own_units"] and abs(value - seen.mean()) > np.ptp(seen) > 0:
                warn(
                    f"`{name}` is {value:g}, far outside the {seen.min():.3g} to {seen.max():.3g} "
                    "of the model's matrix. Conditions are in that matrix's units, unless the "
                    "model is given the result of `duration_design` as it is."
                )
        return rows

    def _contrast(self, name: Hashable) -> tuple[Setting, Setting, float]:
        """Return a low and a high setting of one column, and their distance in its own units.

        They lie half an sd on each side of its mean. A column with just two values takes those,
        and a factor's level is set against the reference level.
        """
        column, low, high = self.columns.loc[name], self.setting({}), self.setting({})
        array, position = column["array"], column["position"]
        ends = np.unique(self._held(column))
        if ends.size == 2:
            for other, own in self.columns.iterrows():
                if _without_levels(other) == _without_levels(name) and own["array"] is array:
                    for setting in (low, high):
                        setting[array].flat[own["position"]] = self._held(own).min()
        else:
            ends = low[array].flat[position] + np.array([-0.5, 0.5]) * column["sd"]
        low[array].flat[position], high[array].flat[position] = ends
        return low, high, (ends[1] - ends[0]) * column["scale"]

    def contrasts(self) -> tuple[list[Setting], np.ndarray]:
        """Return each column's low setting, then each one's high setting; and their distances."""
        low, high, distances = zip(*map(self._contrast, self.columns.index), strict=True)
        return [*low, *high], np.array(distances, float)
