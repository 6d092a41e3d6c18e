"""What a ready-made model means: its settings, its data, and all that was fitted to those."""

from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from pymc_hsmm.columns.dtypes import plain_values
from pymc_hsmm.columns.names import find_column, has_column, plain, state_number
from pymc_hsmm.errors import warn
from pymc_hsmm.families.base import Family
from pymc_hsmm.models.responses import Mean, Response, means_of, responses_of
from pymc_hsmm.readers.directions import is_direction
from pymc_hsmm.spec.design import Design, lagged_design
from pymc_hsmm.spec.formula import Formula
from pymc_hsmm.spec.frames import admit, cut, first_of_each, key_labels, row_in_words
from pymc_hsmm.spec.level import levels_of_sequences
from pymc_hsmm.spec.settings import ROLES, Settings
from pymc_hsmm.timeaxis.clock import Clock, Lengths, regular_times
from pymc_hsmm.timeaxis.time_labels import is_time


@dataclass(frozen=True, eq=False)
class Description:
    """Builds the model, and reads every later frame as the first was read.

    `settings`, `frame` and `basis` determine the rest, so they are what is stored.

    Attributes
    ----------
    frame : the columns that the model reads, in plain types, indexed by time
    lengths : of the sequences
    formulas, designs : by the name of their `pm.Data`, with their fitted levels, knots and scales
    responses, means : the observed variables, and the formulas of their locations
    basis : for each sequence, how many of its first rows the scalings and the default priors were
        taken from. That is all of them, until `update` adds more.
    read : the options with which `read_series` made the frame, if it did
    """

    settings: Settings
    frame: pd.DataFrame
    lengths: tuple[int, ...]
    clock: Clock
    formulas: Mapping[str, Formula]
    designs: Mapping[str, Design]
    responses: tuple[Response, ...]
    means: tuple[Mean, ...]
    basis: tuple[int, ...]
    read: Mapping[str, Any] = field(default_factory=dict)

    @classmethod
    def of(
        cls, data: pd.DataFrame, settings: Settings, families: Mapping[str, Family]
    ) -> "Description":
        """Read the frame to be fitted."""
        if not isinstance(data, pd.DataFrame):
            raise TypeError(f"`data` must be a pandas DataFrame, not {type(data).__name__}.")
        if len(data) == 0:
            raise ValueError("`data` has no rows.")
        settings = _spelled_as_in(data, settings)
        responses = responses_of(admit(data, settings.y), settings, families)
        if taken := {x.name for x in responses} & {*settings.formulas, "group_index"}:
            raise ValueError(f"The model uses the name {taken.pop()!r} itself: rename that column.")
        means = means_of(settings, responses)
        texts = settings.formulas | {mean.name: mean.text for mean in means}
        formulas = {name: Formula(text, data.columns) for name, text in texts.items()}
        for mean in means:
            if observed := [name for name in formulas[mean.name].columns if name in settings.y]:
                raise ValueError(
                    f"`mean` uses {observed[0]!r}, which is itself observed. For its past use "
                    'emission="ar1", and for correlated columns emission="mvnormal".'
                )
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
            # The stays' law, `P` and `mu` are the others' intercepts. Emissions have no lag.
            name: lagged_design(
                formula(frame, lengths),
                intercept=name == "X",
                lengths=lengths,
                lag=name in settings.formulas,
            )
            for name, formula in formulas.items()
        }
        for name, design in designs.items():
            if not design.columns:
                role = ROLES.get(name, "mean")
                raise ValueError(
                    f"`{role}={texts[name]!r}` names no covariate: leave out `{role}`."
                )
        fitted = tuple(x.fitted_to(_observed(x, settings, frame, lengths)) for x in responses)
        read = own if isinstance(own := data.attrs.get("read"), dict) else {}
        result = cls(
            settings, frame, lengths, clock, formulas, designs, fitted, tuple(means), lengths, read
        )
        result._doubt_the_numbering()
        result._doubt_directions()
        return result

    def continued(self, frame: pd.DataFrame, basis: Sequence[int]) -> "Description":
        """Describe a longer frame on these scalings. `basis` finds this frame's rows in it."""
        lengths = cut(frame, self.settings.keys)
        frame = frame.set_axis(regular_times(frame.index, lengths, self.clock)[0])
        designs = {
            name: self.designs[name].over(formula(frame, lengths), lengths)
            for name, formula in self.formulas.items()
        }
        responses = tuple(
            x.fitted_to(_observed(x, self.settings, frame, lengths, basis)) for x in self.responses
        )
        changed: dict[str, Any] = {"designs": designs, "responses": responses}
        return replace(self, frame=frame, lengths=lengths, basis=tuple(basis), **changed)

    @property
    def in_basis(self) -> np.ndarray:
        """Tell for each row whether the scalings were taken from it."""
        return first_of_each(self.lengths, self.basis)

    def terms_by_state(self, name: str) -> np.ndarray:
        """Tell which columns of "X" or "H" act on the stays of which state, as (state, coef)."""
        columns, texts = self.designs[name].columns, self.settings.by_state(name)
        mask = np.ones((len(texts), len(columns)), bool)
        for row, text in zip(mask, texts, strict=True) if len(set(texts)) > 1 else ():
            own = list(Formula(text, self.frame.columns)(self.frame, self.lengths))
            # `a:b` in one formula is `b:a` in another.
            terms, known = ([sorted(x.split(":")) for x in names] for names in (own, columns))
            if other := [x for x, term in zip(own, terms, strict=True) if term not in known]:
                raise ValueError(f"The states' formulas code `{other[0]}` differently.")
            row[:] = [term in terms or term == ["intercept"] for term in known]
        return mask & ~self.settings.absorbing[:, None]

    def mean_terms(self, response: Response, column: int) -> np.ndarray:
        """Return the (time, term) covariates that move the location of one of its columns."""
        own = [x for x in self.means if x.response == response.name and x.column in (None, column)]
        matrices = [np.asarray(self.designs[x.name]) for x in own]
        return np.hstack([np.zeros((len(self.frame), 0)), *matrices])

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
        for key in settings.keys if isinstance(data, pd.DataFrame) else ():
            if any(plain(name) == plain(key) for name in data.columns):
                find_column(key, data.columns)  # a misspelt label must not pass for none
        time = self.frame.index.name if self.clock.timed else settings.time
        return admit(data, self.covariates, optional, time)

    def known(self, frame: pd.DataFrame) -> np.ndarray | None:
        """Return the number of each known state and -1 elsewhere, or None if none can be."""
        name, states = self.settings.known_states, self.settings.states
        if name is None or name not in frame:
            return None
        column = plain_values(frame[name]).astype(object)
        numbers = {value: state_number(value, states) for value in column.dropna().unique()}
        if wrong := [value for value, number in numbers.items() if number is None]:
            raise ValueError(
                f"{name!r} is {wrong[0]!r} at row {(column == wrong[0]).argmax()}, not one of "
                f"{states}. List other labels, such as numbers from 1, in `state_names`."
            )
        return np.array([numbers.get(value, -1) for value in column], "int64")

    def _doubt_the_numbering(self) -> None:
        """Numbers beside named states count from 0. Say so, where they may count from 1."""
        known, states = self.known(self.frame), self.settings.states
        if known is None or self.settings.state_names is None or known.max() < 1 or 0 in known:
            return
        row = int(np.argmax(known > 0))
        label = plain_values(self.frame[self.settings.known_states]).tolist()[row]
        if state_number(label, [states[known[row]]]) is None:  # it is not that state's name
            warn(
                f"{self.settings.known_states!r} holds numbers, and never 0. They count from 0, so "
                f"{known[row]} is read as {states[known[row]]!r}. If they count from 1, put the "
                "states' names in that column, or list its numbers in `state_names`."
            )

    def _doubt_directions(self) -> None:
        """A slope on a bearing puts 359 and 1 degrees at opposite ends."""
        terms = {term.strip("`") for design in self.designs.values() for term in design.columns}
        for name in (x for x in self.covariates if str(x) in terms):
            values = self.frame[name]
            if is_direction(str(name), values) and values.max() - values.min() > 270:
                radians = f"{name} * 0.017453"
                warn(
                    f"{name!r} seems to be a direction, but is fitted with a straight line, on "
                    f"which 359 and 1 degrees lie far apart. Use `sin({radians}) + cos({radians})`."
                )

    def group_numbers(self, frame: pd.DataFrame) -> np.ndarray:
        """Return the number of each row's group; -1, the population, for a new one."""
        labels = plain_values(frame[find_column(self.settings.group, frame.columns)])
        return pd.Index(self.groups).get_indexer(labels)

    def arrays(
        self,
        frame: pd.DataFrame,
        lengths: Lengths,
        basis: Sequence[int] | None = None,
        n_fitted: int = 0,
    ) -> dict[str, np.ndarray]:
        """Return the model's data for an admitted frame, by name, on the scale of the fit.

        `basis` is that of each sequence, if it goes on from a fitted one. Errors count rows from
        the end of the first `n_fitted`.
        """
        arrays = {}
        for response in self.responses:
            values = _observed(response, self.settings, frame, lengths, basis, n_fitted)
            arrays[response.name] = values[:, 0] if len(response.columns) == 1 else values
        for name, formula in self.formulas.items():
            arrays[name] = self.designs[name].transform(formula(frame, lengths), lengths)
        if self.settings.group is not None:
            arrays["group_index"] = self.group_numbers(frame)
        return arrays

    def steady(self, design: str, conditions: Mapping[Any, Any]) -> np.ndarray:
        """Return a design's row for covariates that are held constant, by default at their mean."""
        rows = self.designs[design].acting_rows
        terms = self.formulas[design].held(self.frame, self.lengths, conditions, rows)
        return self.designs[design].held(terms.to_dict())

    def conflict(self, other: "Description") -> str | None:
        """Say how the same parameter values would mean something else under `other`, if so."""
        for name in ("y", "durations", "emission", "standardize"):
            own, theirs = getattr(self.settings, name), getattr(other.settings, name)
            if (set(own) != set(theirs) and len(own) > 1) if name == "y" else own != theirs:
                return f"`{name}` is {theirs!r}, not {own!r}"
        for column in self.settings.y if set(self.settings.y) == set(other.settings.y) else ():
            if self.settings.transform_of(column) != other.settings.transform_of(column):
                return f"{column!r} has another `transform`"
        if (self.settings.group is None) != (other.settings.group is None):
            return "only one of them has a `group`"
        if set(self.designs) != set(other.designs):
            return "they differ in `hazard`, `jumps` or `mean`"
        for name, design in self.designs.items():
            if term := design.scaled_otherwise(other.designs[name]):
                return f"`{term}` is standardised on other values"
        return None


def _observed(
    response: Response,
    settings: Settings,
    frame: pd.DataFrame,
    lengths: Lengths,
    basis: Sequence[int] | None = None,
    n_fitted: int = 0,
) -> np.ndarray:
    readings = response.numbers(frame, n_fitted)
    where = partial(row_in_words, frame, settings.keys)
    n_train = list(lengths if basis is None else basis)
    values = response.transformed(readings, where)
    if settings.standardize and (response.family.coded or response.family.circular):
        raise ValueError(f"`standardize` cannot apply to {response.label} emissions.")
    for column, name in zip(values.T, response.columns, strict=True):
        if settings.standardize and name in frame:
            column[:] = levels_of_sequences(
                column, name, list(lengths), n_train, settings.discount, settings.shift, where
            )
    return response.admitted(values, n_fitted, where if frame.index.dtype.kind == "M" else None)


def _spelled_as_in(data: pd.DataFrame, settings: Settings) -> Settings:
    """Give each column the name that it has in the frame, or raise with the nearest one."""
    if isinstance(settings.group, list):
        raise ValueError(
            f"`group` takes one column, not {settings.group}. Give the others as `sequence`, or "
            "join their labels in a new column."
        )
    found: dict[str, Any] = {
        role: [find_column(x, data.columns) for x in name]
        if isinstance(name, list)
        else find_column(name, data.columns)
        for role in ("sequence", "group", "known_states")
        if (name := getattr(settings, role)) is not None
    }
    time = settings.time
    if time is not None and (has_column(time, data.columns) or time != data.index.name):
        found["time"] = find_column(time, data.columns)
    if isinstance(by_name := settings.transform, Mapping):
        found["transform"] = {find_column(c, data.columns): x for c, x in by_name.items()}
    return replace(settings, y=tuple(find_column(c, data.columns) for c in settings.y), **found)
