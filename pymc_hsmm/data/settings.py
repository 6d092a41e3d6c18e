"""The arguments of `build_model`, checked and frozen."""

from collections.abc import Hashable
from dataclasses import asdict, dataclass
from numbers import Integral
from typing import Any

from pymc_hsmm.data import options


@dataclass(frozen=True, kw_only=True)
class Settings:
    """Every default is resolved, so that these mean the same in any version."""

    y: tuple[Hashable, ...]
    duration: str
    n_states: int
    durations: options.Durations
    priors: options.Priors
    emission: options.Emission
    jumps: str | None
    time: Hashable | None
    sequence: Hashable | None
    group: Hashable | None
    known_states: Hashable | None
    state_names: tuple[Hashable, ...] | None
    standardize: bool
    discount: float
    shift: bool
    left_censored: bool
    right_censored: bool

    def __post_init__(self) -> None:
        for name, allowed in [
            ("durations", options.DURATIONS),
            ("emission", options.EMISSIONS),
            ("priors", options.PRIORS),
        ]:
            if (value := getattr(self, name)) not in allowed:
                raise ValueError(f"`{name}` must be one of {', '.join(allowed)}; not {value!r}.")
        if not isinstance(self.n_states, Integral) or self.n_states < 2:
            raise ValueError(f"The number of states must be 2 or more, not {self.n_states!r}.")
        if not len(set(self.states)) == len(self.states) == self.n_states:
            raise ValueError(
                f"`state_names` needs {self.n_states} different names, not {self.states}."
            )
        if not 0 < len(set(self.y)) == len(self.y):
            raise ValueError(f"`y` needs one or more different columns, not {list(self.y)}.")
        if self.jumps is not None and self.n_states == 2:
            raise ValueError("With two states there is only one possible jump: leave out `jumps`.")

    @property
    def states(self) -> list[Hashable]:
        return list(range(self.n_states) if self.state_names is None else self.state_names)

    @property
    def keys(self) -> list[Hashable]:
        """The columns that tell sequences apart."""
        return list(dict.fromkeys(k for k in (self.sequence, self.group) if k is not None))

    @property
    def formulas(self) -> dict[str, str]:
        """The formulas, by the name of their `pm.Data`."""
        return {"X": self.duration} | ({} if self.jumps is None else {"Z": self.jumps})

    def arguments(self) -> dict[str, Any]:
        """Return the keyword arguments of `build_model` that give these settings."""
        return {k: list(v) if isinstance(v, tuple) else v for k, v in asdict(self).items()}
