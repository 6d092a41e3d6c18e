"""Finding the column, or the state, that a user means."""

import contextlib
import difflib
import re
from collections.abc import Hashable, Iterable, Sequence
from typing import Any

from pymc_hsmm.errors import UnknownColumnError


def plain(name: Any) -> str:
    """Drop the differences of case, spaces and separators between two spellings of a name."""
    return re.sub(r"[\s_.\-]+", "", str(name)).casefold()


def stem(name: Any) -> str:
    """Return the plain form of a name without the unit or serial number that follows it."""
    return plain(re.split(r"[(\[,]", str(name))[0])


def has_column(name: Any, columns: Iterable[Any]) -> bool:
    """Tell whether `find_column` has anything to find."""
    return any(c == name or str(c) == str(name) for c in columns)


def find_column(name: Any, columns: Iterable[Any], loosely: bool = False) -> Any:
    """Return the column of this name, or raise with the nearest one."""
    columns = list(columns)
    matches = [c for c in columns if c == name] or [c for c in columns if str(c) == str(name)]
    if loosely and not matches:
        matches = [c for c in columns if plain(c) == plain(name)]
    if len(matches) > 1:
        raise UnknownColumnError(f"Several columns are called {name!r}. Rename all but one.")
    if matches:
        return matches[0]
    listed = ", ".join(repr(c) for c in columns[:30])
    if (near := _nearest(name, columns)) is None:
        error = UnknownColumnError(f"There is no column {name!r}. The columns are {listed}.")
    else:
        error = UnknownColumnError(
            f"There is no column {name!r}. Did you mean {near!r}?",
            {"rename": {name: near}},
            f"{name!r} means the column {near!r}",
        )
    error.column = name
    raise error


def find_covariate(name: Any, covariates: Sequence[Any]) -> Any:
    """Return the covariate of this name, or raise listing them all."""
    if has_column(name, covariates):
        return find_column(name, covariates)
    listed = ", ".join(repr(c) for c in covariates[:30]) or "none"
    problem = f"The model has no covariate {name!r}; it has {listed}."
    near = _nearest(name, covariates)
    raise UnknownColumnError(problem if near is None else f"{problem} Did you mean {near!r}?")


def _nearest(name: Any, columns: Iterable[Any]) -> Any:
    spellings = {plain(c): c for c in columns}
    near = difflib.get_close_matches(plain(name), spellings, 1)
    return spellings[near[0]] if near else None


def _spelling(label: Any) -> Any:
    """Return what 1, 1.0 and "1" have in common."""
    with contextlib.suppress(TypeError, ValueError, OverflowError):
        if (number := float(label)) == number:
            return number
    return label


def label_number(label: Any, labels: Sequence[Hashable]) -> int | None:
    """Return the place of a label among others, if it has one. 1, 1.0 and "1" are the same."""
    if label in labels:
        return list(labels).index(label)
    spellings, own = list(map(_spelling, labels)), _spelling(label)
    return spellings.index(own) if own in spellings else None


def state_number(label: Any, states: Sequence[Hashable]) -> int | None:
    """Return the place of the state that a label means, if any.

    A label is a state's name. It may also be its place, counted from 0, unless that could be
    mistaken: among states named 1, 2 and 3, label 1 is the first, and label 0 is none.
    """
    if (number := label_number(label, states)) is not None:
        return number
    spellings, own = list(map(_spelling, states)), _spelling(label)
    places = range(len(states))
    mistakable = any(name in places and name != place for place, name in enumerate(spellings))
    return int(own) if own in places and not mistakable else None
