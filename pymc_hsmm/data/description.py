"""What a ready-made model means: its settings, its data, and all that was fitted to those."""

from collections.abc import Hashable, Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from pymc_hsmm.data.clock import Clock, Lengths, regular_times
from pymc_hsmm.data.design import Design, lagged_design
from pymc_hsmm.data.dtypes import as_numbers, plain_values
from pymc_hsmm.data.formula import Formula
from pymc_hsmm.data.frames import admit, cut, key_labels
from pymc_hsmm.data.labels import is_time
from pymc_hsmm.data.level import standardized_level
from pymc_hsmm.data.names import find_column, has_column
from pymc_hsmm.data.settings import Settings
from pymc_hsmm.errors import warn


@dataclass(frozen=True, eq=False)
class Description:
    """Builds the model, and reads every later frame as the first was read.

    `settings` and `frame` determine the rest, so they are what is stored.

    Attributes
    ----------
    frame : the columns that the model reads, in plain types, indexed by time
    lengths : of the sequences
    formulas, designs : by the name of their `pm.Data`, with their fitted levels, knots and scales
    """

    settings: Settings
    frame: pd.DataFrame
    lengths: tuple[int, ...]
    clock: Clock
    formulas: Mapping[str, Formula]
    designs: Mapping[str, Design]

    @classmethod
    def of(cls, data: pd.DataFrame, settings: Settings) -> "Description":
        """Read the frame to be fitted."""
        if not isinstance(data, pd.DataFrame):
            raise TypeError(f"`data` must be a pandas DataFrame, not {type(data).__name__}.")
        if len(data) == 0:
            raise ValueError("`data` has no rows.")
        settings = _spelled_as_in(data, settings)
        formulas = {name: Formula(text, data.columns) for name, text in settings.formulas.items()}
        used = [*settings.y, *(c for f in formulas.values() for c in f.columns), *settings.keys]
        used += [] if settings.known_states is None else [settings.known_states]
        frame = admit(data, dict.fromkeys(used), time=settings.time)
        lengths = cut(frame, settings.keys)
        frame.index, clock = regular_times(frame.index, lengths)
        if settings.time is not None and not is_time(frame.index):
            warn(
                f"The column {settings.time!r} holds {frame.index[0]!r}, which is no time or "
                "number, so gaps cannot be seen. Each row is taken as one step."
            )
        designs = {
            # `P` is the intercept of the jumps.
            name: lagged_design(formula(frame, lengths), intercept=name == "X", lengths=lengths)
            for name, formula in formulas.items()
        }
        if "Z" in designs and not designs["Z"].columns:
            raise ValueError(f"`jumps={settings.jumps!r}` names no covariate: leave out `jumps`.")
        return cls(settings, frame, lengths, clock, formulas, designs)

    @property
    def covariates(self) -> list[Hashable]:
        return list(dict.fromkeys(c for formula in self.formulas.values() for c in formula.columns))

    @property
    def groups(self) -> list[Hashable]:
        group = self.settings.group
        return [] if group is None else plain_values(self.frame[group]).unique().tolist()

    @property
    def sequences(self) -> pd.DataFrame:
        """The labels of each sequence."""
        last_rows = self.frame.iloc[np.cumsum(self.lengths) - 1]
        return key_labels(last_rows, self.settings.keys)

    def admit(self, data: pd.DataFrame, observed: bool = True) -> pd.DataFrame:
        """Let a later frame in. Unless it is `observed`, only its covariates and labels count."""
        settings = self.settings
        optional = settings.keys
        if observed:
            optional += settings.y
            optional += [] if settings.known_states is None else [settings.known_states]
        time = self.frame.index.name if self.clock.timed else settings.time
        return admit(data, self.covariates, optional, time)

    def _response(self, frame: pd.DataFrame, lengths: Lengths, n_train: int | None) -> np.ndarray:
        settings = self.settings
        values = np.full((len(frame), len(settings.y)), np.nan)
        for column, name in zip(values.T, settings.y, strict=True):
            if name not in frame:
                continue
            column[:] = as_numbers(frame[name])
            if np.isinf(column).any():
                row = np.isinf(column).argmax() - (n_train or 0)
                raise ValueError(f"The column {name!r} is infinite at row {row}.")
            for piece in np.split(column, np.cumsum(lengths)[:-1]) if settings.standardize else []:
                piece[:] = standardized_level(
                    piece, settings.discount, shift=settings.shift, n_train=n_train
                )
        return values[:, 0] if len(settings.y) == 1 else values

    def known(self, frame: pd.DataFrame) -> np.ndarray | None:
        """Return the number of each known state and -1 elsewhere, or None if none can be."""
        name, states = self.settings.known_states, self.settings.states
        if name is None or name not in frame:
            return None
        column = plain_values(frame[name]).astype(object)
        numbers = {j: j for j in range(len(states))} | {state: j for j, state in enumerate(states)}
        labels = np.array([numbers.get(value, -1) for value in column], "int64")
        wrong = np.flatnonzero((labels < 0) & column.notna())
        if wrong.size:
            value = column.iloc[wrong[0]]
            raise ValueError(f"{name!r} is {value!r} at row {wrong[0]}, not one of {states}.")
        return labels

    def arrays(
        self, frame: pd.DataFrame, lengths: Lengths, n_train: int | None = None
    ) -> dict[str, np.ndarray]:
        """Return the model's data for an admitted frame, by name, on the scale of the fit.

        `n_train` says that the frame is one sequence, of which so many rows were fitted.
        """
        arrays = {"y": self._response(frame, lengths, n_train)}
        for name, formula in self.formulas.items():
            arrays[name] = self.designs[name].transform(formula(frame, lengths), lengths)
        if self.settings.group is not None:
            labels = plain_values(frame[find_column(self.settings.group, frame.columns)])
            index = arrays["group_index"] = pd.Index(self.groups).get_indexer(labels)
            if (index < 0).any():
                label = labels.tolist()[index.argmin()]
                raise ValueError(f"The group {label!r} was not part of the fit.")
        return arrays

    def steady(self, conditions: Mapping[Any, Any]) -> np.ndarray:
        """Return the design row for covariates held constant, averaged over the others."""
        formula = self.formulas["X"]
        frame = self.frame[formula.columns].copy()
        for name, value in conditions.items():
            frame[name] = value
        return self.designs["X"].transform(formula(frame, self.lengths), self.lengths).mean(axis=0)

    def conflict(self, other: "Description") -> str | None:
        """Say how the same parameter values would mean something else under `other`, if so."""
        for name in ("y", "durations", "emission", "standardize"):
            own, theirs = getattr(self.settings, name), getattr(other.settings, name)
            if (set(own) != set(theirs) and len(own) > 1) if name == "y" else own != theirs:
                return f"`{name}` is {theirs!r}, not {own!r}"
        if (self.settings.group is None) != (other.settings.group is None):
            return "only one of them has a `group`"
        if set(self.designs) != set(other.designs):
            return "only one of them has `jumps`"
        for name, design in self.designs.items():
            if term := design.scaled_otherwise(other.designs[name]):
                return f"`{term}` is standardised on other values"
        return None


def _spelled_as_in(data: pd.DataFrame, settings: Settings) -> Settings:
    """Give each column the name that it has in the frame, or raise with the nearest one."""
    found = {
        role: find_column(name, data.columns)
        for role in ("sequence", "group", "known_states")
        if (name := getattr(settings, role)) is not None
    }
    time = settings.time
    if time is not None and (has_column(time, data.columns) or time != data.index.name):
        found["time"] = find_column(time, data.columns)
    return replace(settings, y=tuple(find_column(c, data.columns) for c in settings.y), **found)
