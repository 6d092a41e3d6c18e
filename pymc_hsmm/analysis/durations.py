"""The fitted law of durations, at given steps or under given conditions."""

from collections.abc import Hashable, Mapping, Sequence
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
import pytensor.scalar as ps
import pytensor.tensor as pt
from numpy.typing import ArrayLike
from pytensor.graph.traversal import toposort
from pytensor.tensor import TensorVariable
from pytensor.tensor.shape import Shape, Shape_i

from pymc_hsmm._compat import GATHERS
from pymc_hsmm.analysis.fit import Fit
from pymc_hsmm.data.design import Design
from pymc_hsmm.data.names import find_column
from pymc_hsmm.distributions.designs import design_of
from pymc_hsmm.distributions.expressions import made_by
from pymc_hsmm.errors import UnsupportedModelError, warn
from pymc_hsmm.graph.evaluate import Function
from pymc_hsmm.graph.resizing import Resizer, covariates_of_stays
from pymc_hsmm.graph.truth import Draw
from pymc_hsmm.kernels.negbinomial import LOG_MU_LIMIT


def _endless(durations: np.ndarray) -> np.ndarray:
    """Report the kernels' largest rate, that of an absorbing state, as infinite."""
    return np.where(durations > np.exp(LOG_MU_LIMIT - 1), np.inf, durations)


def _picks(x: TensorVariable, outputs: Sequence[TensorVariable]) -> bool:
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


class DurationLaw:
    """Evaluates `duration_dist` for posterior draws."""

    def __init__(self, fit: Fit) -> None:
        self.fit = fit
        self.parts = fit.reading.parts
        self._stay = [pt.lvector(f"{name}__") for name in ("start", "state", "duration")]
        self._survival: dict[bool, Function] = {}

    @cached_property
    def arrays(self) -> dict[TensorVariable, np.ndarray]:
        """The (time, ...) arrays that the law reads."""
        return covariates_of_stays(self.fit.reading)

    @cached_property
    def matrix(self) -> TensorVariable:
        """The (time, coef) array of covariates, or None unless there is exactly one."""
        matrices = [x for x, values in self.arrays.items() if values.ndim == 2]
        return matrices[0] if len(matrices) == 1 else None

    @cached_property
    def design(self) -> Design | None:
        """The result of `duration_design` that `matrix` holds, if it holds one."""
        return None if self.matrix is None else design_of(self.matrix, self.arrays[self.matrix])

    def _call(self, function: Function, values: Draw, *stay: ArrayLike) -> np.ndarray:
        arrays = np.broadcast_arrays(*stay)
        flat = {x.name: a.flatten() for x, a in zip(self._stay, arrays, strict=False)}
        return function(values | flat)[0].reshape(arrays[0].shape)

    @cached_property
    def _rate(self) -> Function:
        rate = self.parts.law.rate(self.parts.params, self.parts.n_states, *self._stay[:2])
        return Function(self.fit.reading, [rate])

    def log_survival(
        self,
        values: Draw,
        starts: ArrayLike,
        states: ArrayLike,
        d: ArrayLike,
        residual: bool = False,
    ) -> np.ndarray:
        """Return log P(duration >= d) of stays; with `residual`, of left-censored ones."""
        if residual not in self._survival:
            parts, (start, state, length) = self.parts, self._stay
            log = parts.law.log_survival(
                parts.params, parts.n_states, start, state, length, residual
            )
            self._survival[residual] = Function(self.fit.reading, [log])
        return self._call(self._survival[residual], values, starts, states, d)

    def rate(self, values: Draw, starts: ArrayLike, states: ArrayLike) -> np.ndarray:
        """Return the `mu` of stays; for a general law, their mean duration."""
        return _endless(self._call(self._rate, values, starts, states))

    @cached_property
    def columns(self) -> pd.DataFrame:
        """The varying columns of `matrix`: their position, and their centre and scale."""
        if self.matrix is None:
            return pd.DataFrame(columns=["position", "center", "scale"])
        values = self.arrays[self.matrix]
        table = pd.DataFrame({"position": range(values.shape[1]), "center": 0.0, "scale": 1.0})
        table.index = pd.Index([f"x{i}" for i in table.index])
        if self.design is not None:
            table.index = pd.Index(self.design.columns)
            table["center"], table["scale"] = self.design.center, self.design.scale
        else:
            for dim in self.fit.dims([self.matrix, *self.fit.feeding(self.parts.params)]):
                labels = self.fit.model.coords.get(dim) or ()
                if dim not in self.fit.state_dims and len(labels) == len(table):
                    table.index = pd.Index(labels)
        return table[np.ptp(values, axis=0) > 0]

    def row(self, conditions: Mapping[Hashable, Any]) -> np.ndarray:
        """Return the row of `matrix` for covariates in their own units; the rest at their mean."""
        description = self.fit.description if self.design is not None else None
        if description and conditions and set(conditions) <= set(description.formulas["X"].columns):
            return description.steady(conditions)
        if self.matrix is None:
            if conditions:
                raise UnsupportedModelError("Conditions need one (time, coef) array of covariates.")
            return np.zeros(0)
        row = self.arrays[self.matrix].mean(axis=0, dtype=float)
        for name, value in conditions.items():
            column = self.columns.loc[find_column(name, self.columns.index)]
            row[int(column.position)] = (value - column.center) / column.scale
            seen = self.arrays[self.matrix][:, int(column.position)].astype(float)
            if self.design is None and abs(value - seen.mean()) > np.ptp(seen):
                warn(
                    f"`{name}` is {value:g}, far outside the {seen.min():.3g} to {seen.max():.3g} "
                    "of the model's matrix. Conditions are in that matrix's units, unless the "
                    "model is given the result of `duration_design` as it is."
                )
        return row

    def _means_at(self, rows: np.ndarray, starts: np.ndarray) -> Function:
        """Give `matrix` these rows, and return the mean stay from some of them, (start, state)."""
        fit, parts = self.fit, self.parts

        def steady(x: TensorVariable, values: np.ndarray) -> np.ndarray:
            if x is self.matrix:
                return rows
            if len(values) == 1 and x not in self.arrays:
                return values
            if fit.description is not None and x.name == "group_index":
                typical = np.array(-1, values.dtype)  # the population
            elif values.dtype.kind == "f" or not _picks(x, parts.params):
                typical = values.mean(axis=0)
            else:
                typical = values[-1]
                if (values != typical).any():
                    name = f"`{x.name}`" if x.name else "An index of the stays"
                    warn(f"{name} picks among cases, so it has no mean, and is held at {typical}.")
            return np.array(np.broadcast_to(typical, (len(rows), *values.shape[1:])))

        stays = np.repeat(starts, fit.n_states), np.tile(np.arange(fit.n_states), len(starts))
        try:
            params = fit.reading.express(Resizer(fit.reading, len(rows), steady).law_params())
            mean = parts.law.mean(params, parts.n_states, *map(pt.constant, stays))
        except (TypeError, IndexError, AssertionError, NotImplementedError) as error:
            raise UnsupportedModelError(
                f"`duration_dist` cannot be evaluated at other covariates: {error}"
            ) from error
        return Function(fit.reading, [mean.reshape((len(starts), -1))])

    @cached_property
    def _reads_own_row(self) -> bool:
        """Whether each stay's law follows from its row alone, with no lag or trend in the graph."""
        fit = self.fit
        if fit.description is not None or (not self.arrays and fit.n_steps < 3):
            return True
        rows = self.arrays.get(self.matrix, np.zeros((fit.n_steps, 0))).astype(float)
        rows = rows[np.linspace(0, len(rows) - 1, min(len(rows), 50)).astype(int)]
        values, starts = next(fit.draws(1)), np.arange(len(rows))
        try:
            forward = self._means_at(rows, starts)(values)[0]
            backward = self._means_at(rows[::-1].copy(), starts)(values)[0]
        except (ValueError, IndexError):
            return False
        return np.allclose(forward, backward[::-1], equal_nan=True)

    def mean_stays(self, rows: np.ndarray, max_draws: int | None) -> np.ndarray:
        """Return the mean duration for each row of covariates, as (draw, row, state)."""
        n_steps = self.fit.n_steps
        if self._reads_own_row:  # a single row would broadcast
            functions = [self._means_at(np.vstack([rows, rows[-1:]]), np.arange(len(rows)))]
        else:  # hold each row throughout
            middle = np.array([n_steps // 2])
            functions = [self._means_at(np.tile(row, (n_steps, 1)), middle) for row in rows]
        draws = self.fit.draws(max_draws)
        return _endless(np.array([np.concatenate([f(x)[0] for f in functions]) for x in draws]))

    def effects(self, max_draws: int | None) -> np.ndarray:
        """Return by how many percent stays lengthen per unit, as (draw, covariate, state)."""
        rows = np.tile(self.row({}), (2, len(self.columns), 1))
        spread = self.arrays[self.matrix].std(axis=0)[self.columns.position]
        for i, position in enumerate(self.columns.position):
            rows[:, i, position] += spread[i] * np.array([-0.5, 0.5])
        low, high = np.split(
            self.mean_stays(rows.reshape(-1, rows.shape[-1]), max_draws), 2, axis=1
        )
        units = spread * self.columns.scale.to_numpy()
        with np.errstate(invalid="ignore"):
            ratio = np.where(np.isinf(low) & np.isinf(high), 1, high / low)
        return 100 * np.expm1(np.minimum(np.log(ratio) / units[:, None], 600))
