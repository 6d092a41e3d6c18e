"""The same model over other steps: a longer series, its first steps, or new sequences."""

import warnings
from collections.abc import Mapping
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from numpy.typing import ArrayLike
from pymc.exceptions import ImputationWarning
from pytensor.graph.basic import Constant, Variable
from pytensor.graph.traversal import ancestors
from pytensor.tensor import TensorVariable

from pymc_hsmm.distributions.chain import SemiMarkovChainRV, parts_of
from pymc_hsmm.errors import UnsupportedModelError, warn
from pymc_hsmm.graph.chain_model import ChainModel
from pymc_hsmm.graph.copying import empty_like
from pymc_hsmm.graph.model_logp import Draw
from pymc_hsmm.graph.observations import Observation
from pymc_hsmm.graph.resizing import Resizer
from pymc_hsmm.kernels.negbinomial import RIGHT_CENSORED
from pymc_hsmm.symbolic.expressions import Interpreter, stored_value, value_ancestors

# The added steps of `pm.Data` and observed variables by name, and of unnamed arrays by variable.
Rows = Mapping[str | Variable, ArrayLike]

_USE_AR = "To forecast with the previous observation, use hsmm.AutoregressiveNormal."


class StepLayout(NamedTuple):
    """The steps of the new model.

    `source` numbers each of them among the old steps followed by the added ones. `held` is the
    old step whose covariates each added one repeats by default; None if it has no past.
    """

    lengths: np.ndarray
    source: np.ndarray
    n_added: int
    held: np.ndarray | None

    @classmethod
    def appended(cls, lengths: np.ndarray, owners: np.ndarray, last: int) -> "StepLayout":
        """Add steps to the sequences that own them, and move sequence `last` to the end."""
        sequence = np.r_[np.repeat(np.arange(len(lengths)), lengths), owners]
        rank = np.where(sequence == last, len(lengths), sequence)
        source = np.argsort(rank, kind="stable")
        counts = np.unique(rank, return_counts=True)[1]
        return cls(counts, source, len(owners), lengths.cumsum()[owners] - 1)

    @classmethod
    def fresh(cls, n_old: int, lengths: ArrayLike) -> "StepLayout":
        """Replace the series by sequences of these lengths."""
        n_new = int(np.sum(lengths))
        return cls(np.array(lengths, "int64"), n_old + np.arange(n_new), n_new, None)

    @classmethod
    def shortened(cls, lengths: np.ndarray, kept: np.ndarray) -> "StepLayout":
        """Keep so many of the first steps of each sequence."""
        age = np.arange(lengths.sum()) - np.repeat(lengths.cumsum() - lengths, lengths)
        source = np.flatnonzero(age < np.repeat(kept, lengths))
        return cls(kept[kept > 0], source, 0, np.zeros(0, int))

    @classmethod
    def beginning(cls, lengths: np.ndarray, n_steps: int) -> "StepLayout":
        """Keep the first steps."""
        return cls.shortened(lengths, np.diff(np.minimum(lengths.cumsum(), n_steps), prepend=0))

    def arrange(self, old: np.ndarray, added: np.ndarray) -> np.ndarray:
        return np.concatenate([old, added])[self.source]


def _refusal(reason: object) -> UnsupportedModelError:
    return UnsupportedModelError(f"This model cannot be applied to other time steps: {reason}.")


def _given(name: object, rows: ArrayLike, shape: tuple[int, ...]) -> np.ndarray:
    added = np.asarray(rows, float)
    if added.shape != shape and added.shape[::-1] == shape:  # an array that has time last
        added = added.T
    if added.shape != shape:
        raise ValueError(f"The new rows of `{name}` need shape {shape}, not {added.shape}.")
    return added


def _require_exact(name: object, added: np.ndarray, dtype: str) -> None:
    """Raise unless the variable's dtype can hold the new values."""
    with np.errstate(invalid="ignore"):
        wrong = ~np.isnan(added) & (added != added.astype(dtype))
    if np.dtype(dtype).kind != "f" and wrong.any():
        raise ValueError(
            f"The new `{name}` is {added[wrong][0]:g} at row {np.argwhere(wrong)[0, 0]}, but it "
            f"holds whole numbers ({dtype})."
        )


def _covariate(
    layout: StepLayout, rows: Rows, x: TensorVariable, old: np.ndarray, held: list[str]
) -> np.ndarray:
    key = x.name or x
    name = f"`{x.name}`" if x.name else "an array that is not `pm.Data`"
    if key in rows:
        added = _given(key, rows[key], (layout.n_added, *old.shape[1:]))
        if np.isnan(added).any():
            raise ValueError(f"The new {name} is NaN at row {np.argwhere(np.isnan(added))[0, 0]}.")
        _require_exact(key, added, x.dtype)
        return layout.arrange(old, added)
    if len(old) == 1 and isinstance(x, Constant):
        return old  # it broadcasts
    if (isinstance(x, Constant) or len(old) > 3) and np.array_equal(old, np.arange(len(old))):
        return np.arange(len(layout.source))
    if layout.held is not None:
        changes = (old[1:] != old[:-1]).any(axis=tuple(range(1, old.ndim))).sum()
        if changes >= len(layout.lengths):  # not a mere label of each sequence
            held.append(name)
        return layout.arrange(old, old[layout.held])
    if (old != old[0]).any():
        raise ValueError(
            f"New sequences need their own rows of {name}. Give them with the readings; or, if it "
            "numbers groups, give the groups' labels."
        )
    return layout.arrange(old, old[[0] * layout.n_added])


class Extension(Resizer):
    """Rebuilds a whole model over the steps of a layout."""

    keeps_censoring = False  # and else the last stay is censored

    def __init__(self, reading: ChainModel, layout: StepLayout, rows: Rows) -> None:
        self.layout, self.rows, self.held = layout, rows, list[str]()
        super().__init__(
            reading,
            len(layout.source),
            lambda x, old: _covariate(layout, rows, x, old, self.held).astype(x.dtype),
        )

    def dims(self, name: str, axis: int) -> tuple[str | None, ...] | None:
        """Return the dimensions of a variable that has time at this axis, if it is to have any."""
        return None

    def _chain(self) -> TensorVariable:
        reading, layout, parts = self.reading, self.layout, parts_of(self.reading.chain)
        old = reading.peek([reading.parts.known])[0] if reading.parts.has_known else None
        added = np.asarray(self.rows.get(reading.chain.name, np.full(layout.n_added, -1)))
        known = layout.arrange(np.full(reading.n_steps, -1) if old is None else old, added)
        parts = replace(
            parts,
            censoring=parts.censoring | (0 if self.keeps_censoring else RIGHT_CENSORED),
            P=self.aligned(parts.P, 0),
            init=self(parts.init, None),
            lengths=pt.constant(layout.lengths.astype("int64")),
            known=pt.constant((known if (known >= 0).any() else known[:0]).astype("int64")),
            params=self.law_params(),
        )
        return SemiMarkovChainRV.from_parts(parts, pt.constant(self.new, dtype="int64"))

    def _observe(self, result: pm.Model, observation: Observation) -> TensorVariable:
        name, dist, layout = observation.name, observation.declared, self.layout
        axis = observation.values.shape.index(self.old)
        old = np.moveaxis(observation.values, axis, 0)
        shape = (layout.n_added, *old.shape[1:])
        added = (
            _given(name, self.rows[name], shape) if name in self.rows else np.full(shape, np.nan)
        )
        _require_exact(name, added, dist.dtype)
        values = np.moveaxis(layout.arrange(old, added), 0, axis)
        family = observation.family

        def resized(x: TensorVariable) -> TensorVariable:
            return self.aligned(x, min(x.ndim - dist.ndim, 0))

        rv = family.over_steps(
            dist, resized, values.shape, layout.lengths, len(self.reading.lengths)
        )
        rv = self.distribution(dist, axis) if rv is None else rv
        observed = pt.constant(values) if family.own_gaps else values
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", ImputationWarning)
            warnings.simplefilter("ignore", RuntimeWarning)  # masked NaN cast to a count
            return result.register_rv(rv, name, observed=observed, dims=self.dims(name, axis))

    def build(self, result: pm.Model, expected: bool) -> ChainModel:
        """Fill an empty model, as `other_steps` describes."""
        reading, model, name = self.reading, self.reading.model, self.reading.chain.name
        _require_extensible(reading, self.rows)
        for rv in reading.parameters:
            result.register_rv(
                rv,
                rv.name,
                dims=model.named_vars_to_dims.get(rv.name),
                default_transform=model.rvs_to_transforms[rv],
                initval=model.rvs_to_initial_values[rv],
            )
        for x in model.observed_RVs:
            if x is not reading.chain and x not in reading.dependents:
                result.register_rv(x, x.name, observed=model.rvs_to_values[x])
        for x in model.potentials:
            pm.Potential(x.name, x, model=result)
        try:
            chain = self._chain()
            self.copies[reading.chain] = result.register_rv(chain, name, dims=self.dims(name, 0))
            for o in reading.observations:
                self.copies[model[o.name]] = self._observe(result, o)
            for o in reading.observations:
                if reading.chain in value_ancestors([self.copies[model[o.name]]]):
                    raise _refusal(f"`{o.name}` still uses the fitted path when PyMC resizes it")
            other = ChainModel(result)
            kept = np.flatnonzero(self.layout.source < reading.n_steps)
            draw = next(reading.space.probes(np.random.default_rng(0)))
            if part := _changed_rows(reading, other, self.layout.source[kept], kept, draw):
                raise _refusal(f"{part} would change at the fitted steps, since it looks ahead")
        except (AssertionError, TypeError, IndexError, NotImplementedError) as error:
            raise _refusal(error) from error
        if self.held and expected:
            warn(
                f"The new rows give no values of {self.held[0]}, which is held at its last. To "
                "give them, make it `pm.Data`, and use its name in the frame or dict."
            )
        return other


def other_steps(
    reading: ChainModel, layout: StepLayout, rows: Rows, expected: bool = False
) -> ChainModel:
    """Return the model over the steps of `layout`, with the very same parameters.

    Observations that `rows` leaves out are missing. The last stay is always censored. A
    covariate that it leaves out is held, with a warning if its rows were `expected`.
    """
    return Extension(reading, layout, rows).build(empty_like(reading.model), expected)


def by_row(reading: ChainModel) -> dict[str, TensorVariable]:
    """Return all that has one row for each step, or a single one, by the user's name for it."""
    return {"the likelihood": reading.emission.T} | reading.parts.by_row


def _changed_rows(
    reading: ChainModel, other: ChainModel, old: np.ndarray, new: np.ndarray, draw: Draw
) -> str | None:
    """Name what differs between the `old` steps of one model and the `new` steps of the other."""
    rows = (Interpreter(by_row(r).values())(r.bind(draw)) for r in (reading, other))
    for name, before, after in zip(by_row(reading), *rows, strict=True):
        if len(after) not in (1, other.n_steps):
            raise _refusal(f"{name} does not follow the length of the series")
        before, after = (x[at] if len(x) > 1 else x for x, at in [(before, old), (after, new)])
        if old.size and not np.allclose(before, after, rtol=1e-7, atol=1e-9, equal_nan=True):
            return name
    return None


def changed_part(
    reading: ChainModel, other: ChainModel, old: np.ndarray, new: np.ndarray
) -> str | None:
    """Name a parameter, a prior or a part of those steps in which two models differ, if any."""
    both, draw = (reading, other), next(reading.space.probes(np.random.default_rng(0)))
    priors = [{x.name: x for x in r.scored if x not in (r.chain, *r.dependents)} for r in both]
    shapes = [
        {x: np.shape(r.space.typical.get(x, 0)) for x in own}
        for r, own in zip(both, priors, strict=True)
    ]
    if names := shapes[0].items() ^ shapes[1].items():
        return f"the parameter `{min(names)[0]}`"
    draw = {rv.name: draw[rv.name] for rv in reading.parameters}
    logps = [
        r.factors.function([own[name] for name in priors[0]])(r.space.typical | draw)
        for r, own in zip(both, priors, strict=True)
    ]
    for name, before, after in zip(priors[0], *logps, strict=True):
        if not np.isclose(before, after, rtol=1e-9):
            return f"the prior of `{name}`"
    return _changed_rows(reading, other, old, new, draw)


def _require_extensible(reading: ChainModel, rows: Rows) -> None:
    model, n_steps = reading.model, reading.n_steps
    names = [x.name for x in model.data_vars] + [o.name for o in reading.observations]
    if unknown := {key for key in rows if isinstance(key, str)} - {*names, reading.chain.name}:
        raise ValueError(f"`data` names `{unknown.pop()}`, but the model's data are {names}.")
    seen = [x for o in reading.observations for x in (o.seen, o.unseen)]
    for x in reading.dependents:
        if x not in seen:
            raise _refusal(f"`{x.name}` depends on the path but is not an observed variable")
    for o in reading.observations:
        if n_steps not in o.values.shape:
            raise UnsupportedModelError(f"`{o.name}` does not have one row per step. {_USE_AR}")
        if o.unseen is not None and o.unseen not in reading.missing:
            raise _refusal(f"the gaps in `{o.name}` cannot be summed out")
        if reads_own_past(reading, o):
            raise UnsupportedModelError(f"`{o.name}` uses a copy of its own past. {_USE_AR}")


def reads_own_past(reading: ChainModel, observation: Observation) -> bool:
    """Tell whether a likelihood holds earlier readings, by hand, as if they were a covariate."""
    model, n_steps = reading.model, reading.n_steps
    used = set(ancestors(observation.declared.owner.inputs, model.basic_RVs))
    own = {x for x in ancestors([model.rvs_to_values[observation.seen]]) if x in model.data_vars}
    if own & used & value_ancestors(observation.declared.owner.inputs):
        return True
    arrays = (a for a in map(stored_value, used) if a is not None and a.shape[:1] == (n_steps,))
    return any(_is_lagged_copy(array, reading.series([observation])) for array in arrays)


def _is_lagged_copy(array: np.ndarray, series: np.ndarray) -> bool:
    for x in array.reshape(len(array), -1).T:
        for y in series.T:
            for lag in range(1, min(25, len(y) // 2)):
                both = ~np.isnan(y[:-lag])
                if _is_copy(x[lag:][both].astype(float), y[:-lag][both]):
                    return True
    return False


def _is_copy(x: np.ndarray, y: np.ndarray) -> bool:
    """Tell whether x is y; or y in other units, if there are values enough to rule out chance."""
    n_values = np.unique(y).size
    if n_values < 8 or np.ptp(x) == 0:
        return n_values > 2 and bool((x == y).all())
    return bool(abs(np.corrcoef(x, y)[0, 1]) > 1 - 1e-10)
