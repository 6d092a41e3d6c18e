"""The arguments of `build_model`, checked and frozen."""

from collections.abc import Hashable, Mapping
from dataclasses import dataclass, fields
from numbers import Integral
from typing import Any

import numpy as np

from pymc_hsmm.columns.names import state_number
from pymc_hsmm.limits import MAX_STATES, require_at_most
from pymc_hsmm.spec import options

Limits = tuple[float | None, float | None]
# The argument behind each lagged design.
ROLES = {"X": "duration", "H": "hazard", "Z": "jumps"}


def _require_among(name: str, value: object, allowed: tuple[str, ...]) -> None:
    if value not in allowed:
        raise ValueError(f"`{name}` must be one of {', '.join(allowed)}; not {value!r}.")


def keys_of(sequence: Hashable | list[Hashable] | None, group: Hashable | None) -> list[Hashable]:
    """List the columns that tell sequences apart, given these arguments of `build_model`."""
    names = [*(sequence if isinstance(sequence, list) else [sequence]), group]
    return list(dict.fromkeys(name for name in names if name is not None))


@dataclass(frozen=True, kw_only=True)
class Settings:
    """Every default is resolved, so that these mean the same in any version."""

    y: tuple[Hashable, ...]
    duration: str | Mapping[Hashable, str]
    hazard: str | Mapping[Hashable, str] | None
    n_states: int
    durations: options.Durations
    priors: str | Mapping[str, Any]
    tied: tuple[str, ...]
    emission: str | Mapping[Hashable, str]
    transform: str | Mapping[Hashable, str | None] | None
    mean: str | Mapping[Hashable, str] | None
    censored: Mapping[Hashable, Limits] | None
    jumps: str | None
    allowed_jumps: tuple[tuple[bool, ...], ...] | None
    time: Hashable | None
    sequence: Hashable | list[Hashable] | None
    group: Hashable | None
    known_states: Hashable | None
    state_names: tuple[Hashable, ...] | None
    standardize: bool
    discount: float
    shift: bool
    left_censored: bool
    right_censored: bool

    def __post_init__(self) -> None:
        _require_among("durations", self.durations, options.DURATIONS)
        if self.default_priors != options.FORMAT_1_PRIORS:
            _require_among("priors", self.default_priors, options.PRIORS)
        if not isinstance(self.n_states, Integral) or self.n_states < 1:
            raise ValueError(f"The number of states must be 1 or more, not {self.n_states!r}.")
        require_at_most(self.n_states, MAX_STATES, "states")
        if not len(set(self.states)) == len(self.states) == self.n_states:
            raise ValueError(
                f"`state_names` needs {self.n_states} different names, not {self.states}."
            )
        if not 0 < len(set(self.y)) == len(self.y):
            raise ValueError(f"`y` needs one or more different columns, not {list(self.y)}.")
        for column in self.y:
            _require_among("emission", self.family(column), options.EMISSIONS)
            if (transform := self.transform_of(column)) is not None:
                _require_among("transform", transform, options.TRANSFORMS)
                if self.standardize:
                    raise ValueError(
                        "The standardised level takes its own logarithm: choose `transform` or "
                        "`standardize`."
                    )
        for name in ("duration", "hazard", "jumps", "mean"):
            given = getattr(self, name)
            texts = given.values() if isinstance(given, Mapping) else [given or ""]
            if not all(isinstance(text, str) for text in texts):
                raise TypeError(f'`{name}` needs a formula such as "wind + rain", not {given!r}.')
        for name in ("emission", "transform", "mean", "censored"):
            by_column = getattr(self, name)
            if isinstance(by_column, Mapping) and (
                other := [c for c in by_column if c not in self.y]
            ):
                raise ValueError(f"`{name}` names {other[0]!r}, but `y` is {list(self.y)}.")
        if not all(isinstance(name, str) for name in self.tied):
            raise TypeError(f'`tied` needs names of parameters, as in ["sigma2"], not {self.tied}.')
        if self.jumps is not None and self.n_states == 2:
            raise ValueError("With two states there is only one possible jump: leave out `jumps`.")
        if self.allowed_jumps and np.shape(self.allowed_jumps) != (self.n_states,) * 2:
            raise ValueError(f"`allowed_jumps` must be {self.n_states} by {self.n_states}.")
        if self.hazard is not None and not self.right_censored:
            raise ValueError(
                "With `hazard` the last stay must be censored: set right_censored=True."
            )
        if self.allowed_jumps and self.absorbing.any() and not self.right_censored:
            raise ValueError("A stay in an absorbing state never ends: set right_censored=True.")

    @property
    def states(self) -> list[Hashable]:
        return list(range(self.n_states) if self.state_names is None else self.state_names)

    @property
    def default_priors(self) -> str:
        return "weak" if isinstance(self.priors, Mapping) else self.priors

    @property
    def allowed(self) -> np.ndarray:
        """Which jumps can happen, as (state, next state)."""
        return np.array(self.allowed_jumps or True) & ~np.eye(self.n_states, dtype=bool)

    @property
    def absorbing(self) -> np.ndarray:
        return self.allowed.sum(axis=1) == 0

    @property
    def keys(self) -> list[Hashable]:
        """The columns that tell sequences apart."""
        return keys_of(self.sequence, self.group)

    def family(self, column: Hashable) -> str:
        """Name the emission family of a column."""
        if isinstance(self.emission, Mapping):
            return self.emission.get(column, "normal")
        return self.emission

    def transform_of(self, column: Hashable) -> str | None:
        """Name the transform of a column, if it has one."""
        return self.transform.get(column) if isinstance(self.transform, Mapping) else self.transform

    def by_state(self, name: str) -> list[str]:
        """Return each state's formula for the design "X", at entry, or "H", during the stay."""
        given = getattr(self, ROLES[name])
        if self.n_states == 1 or given is None:
            return ["1"] * self.n_states
        if not isinstance(given, Mapping):
            return [given] * self.n_states
        texts = ["1"] * self.n_states
        for state, text in given.items():
            if (number := state_number(state, self.states)) is None:
                raise ValueError(
                    f"`{ROLES[name]}` names {state!r}, but the states are {self.states}."
                )
            texts[number] = text.strip().removeprefix("~").strip() or "1"
        return texts

    @property
    def formulas(self) -> dict[str, str]:
        """The formulas of stays and jumps, by the name of their `pm.Data`."""
        formulas = {}
        for name in ["X"] if self.hazard is None or self.absorbing.all() else ["X", "H"]:
            texts = list(dict.fromkeys(self.by_state(name)))
            formulas[name] = texts[0] if len(texts) == 1 else " + ".join(f"({x})" for x in texts)
        return formulas | ({} if self.jumps is None or self.n_states == 1 else {"Z": self.jumps})

    def arguments(self) -> dict[str, Any]:
        """Return the keyword arguments of `build_model` that give these settings."""
        values = {field.name: getattr(self, field.name) for field in fields(self)}
        if self.allowed_jumps is not None:
            values["allowed_jumps"] = self.allowed.tolist()
        return {name: list(x) if isinstance(x, tuple) else x for name, x in values.items()}
