"""The state of step methods as plain data: JSON, with NumPy arrays among its values.

In that form a chain goes to a worker, or into a checkpoint, and nothing in it can name code. A
dataclass or named tuple is rebuilt only if the steps at hand have shown that they use its class.
"""

import copy
import dataclasses
from collections import deque
from typing import Any, NamedTuple

import numpy as np

from pymc_hsmm.inference.pymc_internals import (
    RandomGeneratorState,
    get_state_from_generator,
    random_generator_from_state,
)

_CONTAINERS = {kind.__name__: kind for kind in (list, tuple, set, frozenset)}


class Opaque(NamedTuple):
    """An object that has no plain form. It can go to a worker, but not into a checkpoint."""

    value: Any


class NotPlainError(TypeError):
    """A value that has no plain form."""


def _field_names(value: Any) -> list[str] | None:
    if dataclasses.is_dataclass(value) and not isinstance(value, type):
        return [field.name for field in dataclasses.fields(value)]
    return list(value._fields) if isinstance(value, tuple) and hasattr(value, "_fields") else None


class Encoder:
    """Makes plain copies, and adds the classes that it meets to `classes`.

    Unless it is `strict`, it wraps what has no plain form in an `Opaque`. Without `generators`,
    it leaves their states out.
    """

    def __init__(
        self, classes: dict[str, type], strict: bool = True, generators: bool = True
    ) -> None:
        self.classes, self.strict, self.keeps_generators = classes, strict, generators
        self.generators: list[np.random.Generator] = []  # two names may hold the same one

    def __call__(self, value: Any) -> Any:
        if isinstance(value, np.generic) and value.dtype != object:
            return {"scalar": np.array(value)}
        if value is None or type(value) in (bool, int, float, str):
            return value
        if type(value) is np.ndarray and value.dtype != object:
            return value.copy(order="K")
        is_random = isinstance(value, np.random.Generator | RandomGeneratorState)
        if is_random and not self.keeps_generators:
            return None
        if isinstance(value, np.random.Generator):
            self.generators += [] if value in self.generators else [value]
            state = self(tuple(get_state_from_generator(value)))
            return {"generator": self.generators.index(value), "state": state}
        if (names := _field_names(value)) is not None:
            name = type(value).__qualname__
            self.classes.setdefault(name, type(value))
            return {"class": name, "fields": {x: self(getattr(value, x)) for x in names}}
        if type(value) is dict:
            return {"dict": [[self(key), self(x)] for key, x in value.items()]}
        if type(value) is deque:
            return {"deque": list(map(self, value)), "maxlen": value.maxlen}
        if type(value) in _CONTAINERS.values():
            return {type(value).__name__: list(map(self, value))}
        if self.strict:
            raise NotPlainError(type(value).__name__)
        return Opaque(copy.deepcopy(value))


class Decoder:
    """Undoes an `Encoder`."""

    def __init__(self, classes: dict[str, type]) -> None:
        self.classes = classes
        self.generators: dict[int, np.random.Generator] = {}

    def __call__(self, plain: Any) -> Any:
        if isinstance(plain, Opaque):
            return copy.deepcopy(plain.value)
        if not isinstance(plain, dict):
            return plain.copy(order="K") if isinstance(plain, np.ndarray) else plain
        if "scalar" in plain:
            return plain["scalar"][()]
        if "generator" in plain:
            if plain["generator"] not in self.generators:
                state = RandomGeneratorState(*self(plain["state"]))
                self.generators[plain["generator"]] = random_generator_from_state(state)
            return self.generators[plain["generator"]]
        if "class" in plain and plain["class"] not in self.classes:
            raise ValueError(
                f"The state of a step holds a {plain['class']}, but did not when the run began. "
                "Give the step one from the start, so that its chains can be paused."
            )
        if "class" in plain:
            return self._instance(self.classes[plain["class"]], plain["fields"])
        if "dict" in plain:
            return {self(key): self(x) for key, x in plain["dict"]}
        if "deque" in plain:
            return deque(map(self, plain["deque"]), plain["maxlen"])
        [(kind, items)] = plain.items()
        return _CONTAINERS[kind](map(self, items))

    def _instance(self, kind: type, fields: dict[str, Any]) -> Any:
        if issubclass(kind, tuple):
            return kind(**{name: self(x) for name, x in fields.items()})
        instance: Any = object.__new__(kind)
        for name in _field_names(instance) or ():
            object.__setattr__(instance, name, self(fields[name]))
        return instance
