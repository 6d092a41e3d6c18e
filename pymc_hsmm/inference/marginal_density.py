"""The posterior of a block of parameters with the states summed out, and its gradient.

One tape gives the prior and the kernels' tables. Forward-backward gives the log-likelihood and its
derivative in each table, and the tape carries those back to the parameters. Nothing is compiled.
"""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pytensor.tensor as pt
from pytensor.gradient import NullTypeGradError
from pytensor.graph.traversal import explicit_graph_inputs
from pytensor.tensor import TensorVariable

from pymc_hsmm.errors import UnsupportedModelError
from pymc_hsmm.graph.chain_model import ChainModel
from pymc_hsmm.graph.evaluate import explain, steady_rows
from pymc_hsmm.graph.model_logp import agree
from pymc_hsmm.inference.density import Coordinates, Density
from pymc_hsmm.kernels.dispatch import draw_path, keep_work_arrays, smooth
from pymc_hsmm.kernels.entry.backward import FINE
from pymc_hsmm.kernels.entry.paths import PathDraw
from pymc_hsmm.kernels.tables import NO_ENTRY, Tables, as_tables, with_entry
from pymc_hsmm.symbolic.assembler import Cells, raw
from pymc_hsmm.symbolic.differentiable import Differentiable
from pymc_hsmm.symbolic.evaluators import COMPILED

_OUTPUTS = [*Tables._fields, "entry", "prior"]


def _require_summable(reading: ChainModel, rvs: Sequence[TensorVariable]) -> None:
    chain = reading.chain.name
    if reading.observed_path is not None:
        raise UnsupportedModelError(f"`{chain}` is observed: nothing is hidden.")
    for rv in rvs:
        if rv not in reading.parameters:
            raise UnsupportedModelError(f"`{rv.name}` is summed out, so it is not a parameter.")
        if not rv.dtype.startswith("float"):
            raise UnsupportedModelError(f"`{rv.name}` is discrete, so it has no gradient.")
    if bounded := [rv for rv in reading.space.moved_by(reading.chain) if rv not in reading.missing]:
        raise UnsupportedModelError(f"The bounds of `{bounded[0].name}` depend on `{chain}`.")


class MarginalDensity:
    """The log posterior as a function of `rvs`, which the point's other parameters condition.

    With `compile_kwargs`, or where a tape cannot hold the model, PyTensor evaluates the tables.
    """

    def __init__(
        self,
        reading: ChainModel,
        rvs: Sequence[TensorVariable],
        compile_kwargs: Mapping[str, Any] | None = None,
    ) -> None:
        _require_summable(reading, rvs)
        keep_work_arrays()
        self.reading, model, point = reading, reading.model, reading.space.typical_point
        values = [model.rvs_to_values[rv] for rv in rvs]
        self.coordinates = Coordinates.of(values, point)
        expressions = self._expressions(rvs)
        flat, outputs = self.coordinates.on_one_vector(values, expressions)
        self.others = [x for x in explicit_graph_inputs(outputs) if x is not flat]
        self.rvs, self.n_calls = list(rvs), 0
        self.function = Differentiable(
            [flat, *self.others], outputs, 1, compile_kwargs, COMPILED, self._trim
        )
        self.steady_rates = False
        if not compile_kwargs and not self._agrees_with_the_model():
            self.function.leave_to_pytensor()

    @property
    def is_taped(self) -> bool:
        return self.function.may_tape

    @property
    def is_steady(self) -> bool:
        """Whether the stays have a fixed shape, and in each sequence one rate for each state."""
        return self.is_taped and self.steady_rates

    def _expressions(self, rvs: Sequence[TensorVariable]) -> list[TensorVariable]:
        reading, factors = self.reading, self.reading.sampled_factors
        model, entry = reading.model, reading.evidence.entry
        tables = [*reading.parts.tables(reading.emission), NO_ENTRY if entry is None else entry]
        summed = {reading.chain, *reading.dependents, *reading.missing}
        self.priors = [x for x in factors.reading(rvs) if x not in summed]
        terms = [factors.terms[x].sum() for x in self.priors]
        # The table holds the density of a latent variable that reads the path, but no Jacobian.
        jacobians = []
        for rv in (x for x in reading.parameters if x in summed):
            if (transform := model.rvs_to_transforms[rv]) is not None:
                jacobians.append(
                    transform.log_jac_det(model.rvs_to_values[rv], *rv.owner.inputs).sum()
                )
        *tables, valid = reading.in_model([*tables, reading.parts.valid_probabilities()])
        *tables, valid, jacobian = model.replace_rvs_by_values(
            [*tables, valid, sum(jacobians, pt.zeros(()))]
        )
        return [*tables, pt.switch(valid, sum(terms, jacobian), -np.inf)]

    def _trim(self, results: list[Any]) -> list[Any]:
        """A tape's addresses prove which rates are equal, whatever values the parameters take."""
        found = dict(zip(_OUTPUTS, steady_rows(results), strict=True))
        log_mu, log_alpha = raw(found["log_mu"]), found["log_alpha"]
        changes = np.flatnonzero((log_mu[:, 1:] != log_mu[:, :-1]).any(axis=0)) + 1
        between_sequences = np.isin(changes, self.reading.lengths.cumsum()).all()
        self.steady_rates = bool(between_sequences) and not isinstance(log_alpha, Cells)
        return list(found.values())

    def _agrees_with_the_model(self) -> bool:
        """Along one path, the density must be the model's own logp."""
        reading, rng = self.reading, np.random.default_rng(0)
        scored = [
            *self.priors,
            reading.chain,
            *(x for x in reading.dependents if x not in reading.missing),
        ]
        for draw in reading.space.probes(rng):
            point = reading.space.point(draw)
            x = self.coordinates.flatten(point)
            if (drawn := draw_path(self.tables(x, point)[0], False, 0)).n_stays:
                draw[reading.chain.name] = drawn.path
                terms = reading.sampled_factors.function(scored)(draw)
                if np.isfinite(terms).all():
                    found = self.given(point, drawn.path).value(x)
                    return agree(found, terms.sum(), np.abs(terms).sum())
        return True

    def require_gradient(self) -> None:
        """Raise now, and not at the first call, if some operation has none."""
        point = self.reading.space.typical_point
        outputs = self.function(
            self.coordinates.flatten(point), *[point[x.name] for x in self.others]
        )
        try:
            self.function.pull_back([np.zeros(np.shape(outputs[i])) for i in self.function.active])
        except (NotImplementedError, NullTypeGradError) as error:
            raise UnsupportedModelError(
                "The posterior has no gradient in some parameter."
            ) from error

    def draw_path(self, x: np.ndarray, point: Mapping[str, Any], seed: int) -> PathDraw:
        """Draw a path given the parameters, or raise saying why there is none."""
        tables = self.tables(x, point)[0]
        if not (drawn := draw_path(tables, False, seed)).n_stays:
            raise explain(self.reading, tables)
        return drawn

    def loglik(self, x: np.ndarray, point: Mapping[str, Any]) -> float:
        """Return the log-likelihood alone."""
        drawn = draw_path(self.tables(x, point)[0], False, 0)
        return drawn.loglik.sum() if drawn.n_stays else -np.inf

    def state_probabilities(self, x: np.ndarray, point: Mapping[str, Any]) -> np.ndarray:
        """Return them as (state, time), given the parameters."""
        return smooth(self.tables(x, point)[0]).emission

    def tables(self, x: np.ndarray, point: Mapping[str, Any]) -> tuple[Tables, float]:
        """Return the kernels' tables and the log prior."""
        *arrays, entry, prior = self.function(x, *[point[own.name] for own in self.others])
        tables = as_tables(*arrays)
        self.jump_rows = len(tables.log_jump)
        return with_entry(tables, entry), float(prior)

    def given(self, point: Mapping[str, Any], path: np.ndarray | None = None) -> Density:
        """Hold the other parameters at a point. With a `path`, hold that too."""
        states = np.arange(self.reading.n_states)[:, None]
        off_path = None if path is None else np.where(path == states, 0.0, -np.inf)

        def evaluate(x: np.ndarray) -> tuple[Tables, float]:
            self.n_calls += 1
            tables, prior = self.tables(x, point)
            if off_path is not None:
                tables = tables._replace(emission=tables.emission + off_path)
            return tables, prior

        def value(x: np.ndarray) -> float:
            tables, prior = evaluate(x)
            if not np.isfinite(prior) or not (drawn := draw_path(tables, False, 0)).n_stays:
                return -np.inf
            return prior + drawn.loglik.sum()

        def both(x: np.ndarray) -> tuple[float, np.ndarray]:
            tables, prior = evaluate(x)
            if not np.isfinite(prior):
                return -np.inf, np.zeros(x.size)
            found = smooth(tables, True, self.is_steady)
            if found.status != FINE or not np.isfinite(logp := prior + found.loglik.sum()):
                return -np.inf, np.zeros(x.size)
            weights = [self._weight(_OUTPUTS[i], found) for i in self.function.active]
            return logp, self.function.pull_back(weights)[0]

        return Density(both, value)

    def _weight(self, name: str, found: Any) -> Any:
        """Return the derivative in one output. The gains of `entry` were added to the jumps."""
        if name == "prior":
            return np.ones(())
        if self.reading.evidence.entry is None:
            return np.zeros((0, 0)) if name == "entry" else getattr(found, name)
        if name == "entry":
            return found.log_jump.sum(axis=1).T
        if name == "log_jump" and self.jump_rows == 1:
            return found.log_jump.sum(axis=0, keepdims=True)
        return getattr(found, name)
