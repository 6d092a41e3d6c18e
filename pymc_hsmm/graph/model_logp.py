"""The model's own logp, against which every shortcut is checked."""

import copy
from collections.abc import Iterator, Mapping, Sequence
from functools import cached_property
from typing import Any

import numpy as np
import pymc as pm
from pymc.initial_point import make_initial_point_expression
from pytensor.tensor import TensorVariable

from pymc_hsmm.symbolic.expressions import (
    Interpreter,
    Typical,
    is_random,
    peek,
    substitute,
    value_ancestors,
)
from pymc_hsmm.symbolic.program import Program, is_plain

Draw = dict[str, Any]  # free variables on their natural scale, by name
Point = dict[str, Any]  # as a sampler holds them, under names such as `sigma2_log__`

N_PROBES = 3


class Space:
    """Converts between draws and points, and makes up draws at which to check."""

    def __init__(self, model: pm.Model) -> None:
        self.model = model
        self.rvs = list(model.free_RVs)
        self.values = [model.rvs_to_values[rv] for rv in self.rvs]
        self._start: tuple[list[Any], Point | None] | None = None  # with the initvals it is for

    @cached_property
    def _backward(self) -> Interpreter:
        return Interpreter(self.model.replace_rvs_by_values(self.rvs))

    @cached_property
    def _forward(self) -> tuple[list[TensorVariable], Interpreter]:
        model = self.model
        natural = {rv: rv.type() for rv in self.rvs}
        known = natural | {rv: model.rvs_to_values[rv] for rv in model.observed_RVs}
        outputs = []
        for rv, x in natural.items():
            transform = model.rvs_to_transforms[rv]
            if transform is not None:
                x = transform.forward(x, *substitute(rv.owner.inputs, known))
            outputs.append(x)
        return list(natural.values()), Interpreter(outputs)

    def bind(self, point: Mapping[str, Any]) -> dict[TensorVariable, np.ndarray]:
        """Pair each value variable with its array."""
        return {x: np.asarray(point[x.name], x.dtype) for x in self.values}

    def draw(self, point: Mapping[str, Any]) -> Draw:
        """Undo the transforms."""
        arrays = self._backward(self.bind(point))
        return {rv.name: np.asarray(x) for rv, x in zip(self.rvs, arrays, strict=True)}

    def point(self, draw: Mapping[str, Any]) -> Point:
        """Apply the transforms. A variable that the draw leaves out takes a typical value."""
        inputs, function = self._forward
        given = [draw[rv.name] if rv.name in draw else self.typical[rv.name] for rv in self.rvs]
        arrays = function({x: np.asarray(a, x.dtype) for x, a in zip(inputs, given, strict=True)})
        return {value.name: np.asarray(x) for value, x in zip(self.values, arrays, strict=True)}

    def moved_by(self, rv: TensorVariable) -> list[TensorVariable]:
        """Return the variables whose bounds follow `rv`: one point then means other values."""
        value = self.model.rvs_to_values[rv]
        pairs = zip(self.rvs, self._backward.outputs, strict=True)
        return [x for x, natural in pairs if x is not rv and value in value_ancestors([natural])]

    @cached_property
    def typical(self) -> Draw:
        """The `initval` of each variable, or else its support point."""
        draw = {}
        for rv, value in zip(self.rvs, peek(self.rvs), strict=True):
            start = self.model.rvs_to_initial_values[rv]
            given = start is not None and not isinstance(start, str | TensorVariable)
            draw[rv.name] = np.broadcast_to(start, value.shape).astype(rv.dtype) if given else value
        return draw

    @cached_property
    def typical_point(self) -> Point:
        """The same, as a sampler holds it."""
        return self.point(self.typical)

    @property
    def fixed_start(self) -> Point | None:
        """The model's own start, unless that is random. PyMC would compile a function for it."""
        model, given = self.model, list(self.model.rvs_to_initial_values.values())
        if self._start is None or any(
            a is not b for a, b in zip(self._start[0], given, strict=True)
        ):
            outputs = make_initial_point_expression(
                free_rvs=self.rvs,
                rvs_to_transforms=model.rvs_to_transforms,
                initval_strategies=model.rvs_to_initial_values,
                return_transformed=True,
            )
            start = None
            if not any(map(is_random, value_ancestors(outputs))):
                value = Typical()
                start = {
                    x.name: np.array(value(own))
                    for x, own in zip(self.values, outputs, strict=True)
                }
            self._start = given, start
        return self._start[1]

    @property
    def initial_point(self) -> Point:
        """The model's own start, the same at every call."""
        return self.fixed_start or self.model.initial_point(0)

    def probes(self, rng: np.random.Generator) -> Iterator[Draw]:
        """Yield random draws, ever closer to the typical one, which is likelier to be possible."""
        centre = self.typical_point
        for spread in np.geomspace(1, 0.01, N_PROBES):
            point = dict(centre)
            for name, x in centre.items():
                if x.dtype.kind == "f":
                    # An ordered variable starts from equal values, which is at minus infinity.
                    point[name] = np.where(np.isfinite(x), x, 0) + rng.normal(0, spread, x.shape)
            yield self.draw(point)


class Factors:
    """Some distributions and Potentials of a model, each scored by `model.logp`."""

    def __init__(self, space: Space, variables: Sequence[TensorVariable]) -> None:
        self.space = space
        terms = space.model.logp(list(variables), jacobian=False, sum=False) if variables else []
        self.terms = dict(zip(variables, terms, strict=True))

    def with_jacobians(self) -> "Factors":
        """Add what `model.logp` would, without deriving every density a second time."""
        model, result = self.space.model, copy.copy(self)
        transformed = [x for x in self.terms if model.rvs_to_transforms.get(x) is not None]
        jacobians = model.replace_rvs_by_values(
            [
                model.rvs_to_transforms[x].log_jac_det(model.rvs_to_values[x], *x.owner.inputs)
                for x in transformed
            ]
        )
        pairs = zip(transformed, jacobians, strict=True)
        result.terms = self.terms | {x: self.terms[x] + jacobian for x, jacobian in pairs}
        return result

    def reading(self, rvs: Sequence[TensorVariable]) -> list[TensorVariable]:
        """Return the factors that change with these variables, be it through another's bounds."""
        values = {self.space.model.rvs_to_values[rv] for rv in rvs}
        return [x for x, term in self.terms.items() if values & value_ancestors([term])]

    def function(
        self, variables: Sequence[TensorVariable], often: bool = False
    ) -> "FactorFunction":
        """Prepare to evaluate some of the factors, a few times or `often`."""
        terms = [self.terms[x] for x in variables]
        return FactorFunction(
            self.space, Program(terms) if often and is_plain(terms) else Interpreter(terms)
        )


class FactorFunction:
    """Returns each factor's logp at a draw, with -inf for NaN."""

    def __init__(self, space: Space, function: Interpreter | Program) -> None:
        self.space, self.function = space, function

    def __call__(self, draw: Mapping[str, Any]) -> np.ndarray:
        terms = self.function(self.space.bind(self.space.point(draw)))
        with np.errstate(invalid="ignore"):
            totals = np.array([np.sum(term, dtype=float) for term in terms])
        return np.where(np.isnan(totals), -np.inf, totals)


def agree(found: float, expected: float, magnitude: float) -> bool:
    """Tell whether two log densities are equal, up to the rounding of terms of this total size."""
    if not (np.isfinite(found) and np.isfinite(expected)):
        return not (np.isfinite(found) or np.isfinite(expected))
    return bool(abs(found - expected) <= 1e-6 * (1 + magnitude))
