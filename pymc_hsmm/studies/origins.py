"""A rolling origin: the chain as it was known at each of many moments."""

from collections.abc import Iterator

import numpy as np
import pandas as pd
import pytensor
import pytensor.tensor as pt
from pytensor.tensor import TensorVariable

from pymc_hsmm.graph.evaluate import Function
from pymc_hsmm.graph.model_logp import Draw
from pymc_hsmm.kernels.dispatch import draw_path
from pymc_hsmm.kernels.tables import Tables, seen_from, with_entry
from pymc_hsmm.models.continuation import continuation
from pymc_hsmm.models.description import Description
from pymc_hsmm.posterior.fit import Fit
from pymc_hsmm.predict.new_steps import Data, extended
from pymc_hsmm.symbolic.expressions import safe_log, substitute

PATHS = 8  # for each parameter draw and origin
_STAYS, _STEPS = 12, 200  # before an origin, at the least, of which the states are still open


def _held_rows(past: Fit, data: Data, seen: np.ndarray, ahead: int) -> dict[str, np.ndarray]:
    """Return the arrays that `forecast` would use after so many rows of `data`, one after another.

    That is needed only where cycles or windows go on. Otherwise the origin's own row is held.
    """
    own = past.description
    if own is None or not isinstance(data, pd.DataFrame):
        return {}
    if not any(formula.moves_by_itself for formula in own.formulas.values()):
        return {}
    futures = [
        continuation(own, data.iloc[:n], None, ahead).rows if n else _first(own, data, ahead)
        for n in seen
    ]
    names = [name for name in (*own.formulas, "group_index") if name in past.model.named_vars]
    return {name: np.concatenate([rows[name][-ahead:] for rows in futures]) for name in names}


def _held_laws(past: Fit, rows: dict[str, np.ndarray]) -> Function:
    """Return the laws of jumps and stays at those rows."""
    held = {past.model[name]: pytensor.shared(x) for name, x in rows.items()}
    reading, parts = past.reading, past.reading.parts
    law = parts.law.arrays(parts.params, parts.n_states, 1)
    shift = pt.as_tensor(parts.law.shift(parts.params, parts.n_states))
    return Function(reading, substitute([safe_log(parts.P), law.log_mu, shift], held))


def _first(own: Description, data: pd.DataFrame, ahead: int) -> dict[str, np.ndarray]:
    """At the first origin no row is seen, so a row with held values says whose they are."""
    keys = [key for key in own.settings.keys if key in data]
    labels = None
    if keys:
        number = continuation(own, data.iloc[:1], None, 0).followed
        last = own.frame.iloc[[np.cumsum(own.lengths)[number] - 1]]
        labels = last[list(dict.fromkeys([*keys, *own.covariates]))].reset_index(drop=True)
    return continuation(own, None, labels, ahead).rows


def _with_laws(seen: Tables, laws: list[np.ndarray], rows: slice) -> Tables:
    """Put those rows in the place of the last steps'."""
    log_jump, log_mu, shift = seen.log_jump.copy(), seen.log_mu.copy(), seen.shift.copy()
    for own, held in zip(
        (log_jump, log_mu.T, shift.T), (laws[0], laws[1].T, laws[2].T), strict=True
    ):
        if len(own) > 1:
            own[rows.start - rows.stop :] = held[rows]
    return seen._replace(log_jump=log_jump, log_mu=log_mu, shift=shift)


class Origins:
    """`steps` are the first that each forecast has not seen, in the `fit` over all the data."""

    def __init__(
        self, past: Fit, data: Data, ahead: int, every: int, hold: bool, rng: np.random.Generator
    ) -> None:
        self.fit = extended(past, data, labelled=False)
        self.ahead, self.hold, self.rng = ahead, hold, rng
        self.steps = np.arange(past.n_steps, self.fit.n_steps - ahead + 1, every)
        if self.steps.size == 0:
            raise ValueError(f"`data` needs at least {ahead} rows, the longest horizon.")
        self.opening = self.fit.n_steps - self.fit.reading.lengths[-1]
        self.held_rows = _held_rows(past, data, self.steps - past.n_steps, ahead) if hold else {}
        self.held = _held_laws(past, self.held_rows) if self.held_rows else None

    @property
    def index(self) -> pd.Index:
        return self.fit.time[self.steps - 1].rename("origin")

    def covariates(
        self, x: TensorVariable, rows: np.ndarray, steps: np.ndarray, origins: np.ndarray
    ) -> np.ndarray:
        """Return a covariate's rows at some steps, each as known at the origin of that number."""
        if not self.hold or np.array_equal(rows, np.arange(len(rows))):  # a count of steps goes on
            return rows[steps]
        beyond = steps - self.steps[origins]
        known = rows[np.minimum(steps, self.steps[origins] - 1)]
        if x.name in self.held_rows:
            known[beyond >= 0] = self.held_rows[x.name][
                (origins * self.ahead + beyond)[beyond >= 0]
            ]
        return known

    def _path(self, tables: Tables) -> np.ndarray:
        return draw_path(tables, False, int(self.rng.integers(2**32))).path

    def views(self, values: Draw) -> Iterator[Tables]:
        """Yield tables that end `ahead` steps after each origin, with no evidence from it on.

        Each starts at a stay long past, as drawn at the origin before, so the cost is linear.
        """
        self.fit.decode(values, 0)  # names the step, if the later data are impossible
        tables, entry = self.fit.tables.apart(values)
        laws = None if self.held is None else self.held(values)
        begin, ahead = self.opening, self.ahead
        for i, origin in enumerate(self.steps.tolist()):
            seen = seen_from(tables, origin, origin + ahead, self.hold, begin)
            if laws is not None:
                seen = _with_laws(seen, laws, slice(i * ahead, (i + 1) * ahead))
            if entry.size:
                seen = with_entry(seen, np.pad(entry[:, begin:origin], ((0, 0), (0, ahead))))
            yield seen
            path = self._path(seen)[:-ahead]
            starts = 1 + np.flatnonzero(np.diff(path))[:-_STAYS]
            if (starts := starts[starts < path.size - _STEPS]).size:
                known = np.arange(self.fit.n_states) == path[starts[-1]]
                tables = tables._replace(log_init=np.where(known, 0.0, -np.inf))
                begin += starts[-1]

    def paths(self, values: Draw) -> np.ndarray:
        """Draw (origin, path, step) states, from the last step seen on."""
        return np.array(
            [
                [self._path(seen)[-self.ahead - 1 :] for _ in range(PATHS)]
                for seen in self.views(values)
            ]
        )
