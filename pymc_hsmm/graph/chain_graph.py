"""A PyMC model seen as a chain, its parameters, and the variables that depend on it."""

from collections.abc import Iterable, Sequence
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pytensor.graph.basic import Variable
from pytensor.graph.traversal import ancestors
from pytensor.tensor import TensorVariable

from pymc_hsmm.distributions.chain import is_chain, parts_of
from pymc_hsmm.distributions.parts import Parts
from pymc_hsmm.errors import UnsupportedModelError
from pymc_hsmm.graph.locality import Trace
from pymc_hsmm.graph.model_logp import Draw, Factors, Space
from pymc_hsmm.graph.observations import Observation, read_observation
from pymc_hsmm.symbolic.expressions import peek, require_finite_data, substitute, value_ancestors


def find_chains(model: pm.Model) -> list[TensorVariable]:
    """Return the model's SemiMarkovChain variables; there must be one at least."""
    chains = [rv for rv in model.basic_RVs if is_chain(rv)]
    if not chains:
        raise UnsupportedModelError("The model has no SemiMarkovChain.")
    return chains


class ChainGraph:
    """One chain of a model, and what depends on it.

    Expressions here are free of random variables: each free variable appears as its
    `placeholders` entry, on its natural scale, and each observed one as its data.
    """

    def __init__(self, model: pm.Model, chain: TensorVariable | None = None) -> None:
        chains = find_chains(model)
        if chain is None and len(chains) > 1:
            names = ", ".join(rv.name for rv in chains)
            raise UnsupportedModelError(f"This needs a model with one chain, not several: {names}.")
        self.model, self.chain = model, chains[0] if chain is None else chain
        self.placeholders = {rv: rv.type(name=rv.name) for rv in [*model.free_RVs, self.chain]}
        self.path = self.placeholders[self.chain]
        self.space = Space(model)
        self._values = {rv: model.rvs_to_values[rv] for rv in model.observed_RVs}
        self._values |= self.placeholders

        self.parts: Parts = parts_of(self.detached(self.chain))
        require_finite_data(self.chain.owner.inputs, f"`{self.chain.name}`", model.basic_RVs)
        self.observed_path = None
        if self.chain in model.observed_RVs:
            self.observed_path = peek(model.rvs_to_values[self.chain]).astype("int16")
            self.parts = replace(self.parts, known=pt.constant(self.observed_path.astype("int64")))
        self.lengths, n_states = self.peek([self.parts.lengths, self.parts.n_states])
        self.n_steps, self.n_states = int(self.lengths.sum()), int(n_states)

        self.dependents = self.children(self.chain)
        self.observations: list[Observation] = [
            read_observation(model, rv) for rv in model.observed_RVs if rv in self.dependents
        ]
        # Missing values that nothing else reads are summed out, and drawn afresh afterwards.
        self.missing = [
            o.unseen
            for o in self.observations
            if o.unseen is not None and o.separable and not self.children(o.unseen)
        ]
        self.parameters = [rv for rv in model.free_RVs if rv not in (self.chain, *self.missing)]

    def children(self, variable: TensorVariable) -> list[TensorVariable]:
        """Return the distributions and Potentials that read a variable directly."""
        rvs = self.model.basic_RVs
        readers = [(rv, rv.owner.inputs) for rv in rvs] + [(x, [x]) for x in self.model.potentials]
        return [x for x, inputs in readers if variable in ancestors(inputs, blockers=rvs)]

    def express(self, outputs: Iterable[Variable]) -> list[TensorVariable]:
        """Rewrite expressions of the model's variables in placeholders and data."""
        return substitute(outputs, self._values)

    def detached(self, rv: TensorVariable) -> TensorVariable:
        """Copy a distribution, with its parameters in placeholders and data."""
        return rv.owner.clone_with_new_inputs(self.express(rv.owner.inputs)).outputs[rv.index]

    def in_model(self, outputs: Any) -> list[TensorVariable]:
        """Turn placeholders back into the model's variables."""
        return substitute(
            map(pt.as_tensor, outputs), {p: rv for rv, p in self.placeholders.items()}
        )

    def reads_path(self, variable: TensorVariable) -> bool:
        """Tell whether a variable is the path, a missing value, or computed from those."""
        blockers = [*self.parameters, *self.model.observed_RVs]
        return not {self.chain, *self.missing}.isdisjoint(ancestors([variable], blockers))

    def is_constant(self, outputs: list[TensorVariable]) -> bool:
        """Tell whether expressions involve no free variable and no `pm.Data`."""
        return value_ancestors(outputs).isdisjoint(
            [*self.placeholders.values(), *self.model.data_vars]
        )

    def peek(self, outputs: Any) -> list[np.ndarray]:
        """Evaluate expressions at typical parameter values."""
        return peek(self.in_model(outputs))

    def series(self, observations: list[Observation] | None = None) -> np.ndarray:
        """Return the observed values that have one row per step, as (time, column)."""
        columns = [
            o.values.reshape(self.n_steps, -1)
            for o in (self.observations if observations is None else observations)
            if o.values.shape[:1] == (self.n_steps,)
        ]
        return np.hstack([np.zeros((self.n_steps, 0)), *columns])

    def columns(self) -> list[tuple[Observation, np.ndarray]]:
        """Return each column of `series` with its variable."""
        return [(o, y) for o in self.observations for y in self.series([o]).T]

    def distribution(self, observation: Observation) -> tuple[TensorVariable, TensorVariable]:
        """Return an observation's distribution and the value that it scores."""
        rv = self.detached(observation.seen)
        if not observation.wrapped:
            return rv, self._values[observation.seen]
        if observation.unseen in self.missing:
            return rv.owner.inputs[0], pt.constant(observation.filled())
        return rv.owner.inputs[0], self.express([self.model[observation.name]])[0]

    def log_density(self, variable: TensorVariable) -> TensorVariable:
        """Return the elementwise logp of a distribution or Potential of the model."""
        if variable in self.model.potentials:
            return self.express([variable])[0]
        for observation in self.observations:
            if observation.wrapped and variable is observation.unseen:
                return pt.zeros(())
            if observation.wrapped and variable is observation.seen:
                logp = pm.logp(*self.distribution(observation), warn_rvs=False)
                summed_out = observation.unseen in self.missing
                return logp[~np.isnan(observation.values)] if summed_out else logp
        return pm.logp(self.detached(variable), self._values[variable], warn_rvs=False)

    def bind(self, draw: Draw) -> dict[TensorVariable, np.ndarray]:
        """Pair the placeholders with the values that a draw has for them."""
        own = (x for x in self.placeholders.values() if x.name in draw)
        return {x: np.asarray(draw[x.name], x.dtype) for x in own}

    def trace(self, outputs: Sequence[TensorVariable]) -> Trace:
        """Follow the path's steps through expressions."""
        values = self.bind(self.space.typical) | {self.path: np.zeros(self.n_steps, "int16")}
        steps = np.arange(self.n_steps)
        return Trace(outputs, values, {self.path: (steps, steps)})

    @cached_property
    def factors(self) -> Factors:
        """Every factor of the model's logp, on the natural scale."""
        return Factors(self.space, [*self.model.basic_RVs, *self.model.potentials])

    @cached_property
    def sampled_factors(self) -> Factors:
        """The same as a sampler sees them, with the Jacobians of the transforms."""
        return self.factors.with_jacobians()

    @property
    def scored(self) -> list[TensorVariable]:
        """The factors that remain once missing values are summed out."""
        return [x for x in (*self.model.basic_RVs, *self.model.potentials) if x not in self.missing]
