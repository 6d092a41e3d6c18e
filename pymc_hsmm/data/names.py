"""Finding the column that a user means."""

import difflib
import re
from collections.abc import Iterable
from typing import Any

from pymc_hsmm.errors import UnknownColumnError


def plain(name: Any) -> str:
    """Drop the differences of case, spaces and separators between two spellings of a name."""
    return re.sub(r"[\s_.\-]+", "", str(name)).casefold()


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
    spellings = {plain(c): c for c in columns}
    near = difflib.get_close_matches(plain(name), spellings, 1)
    listed = ", ".join(repr(c) for c in columns[:30])
    hint = f"Did you mean {spellings[near[0]]!r}?" if near else f"The columns are {listed}."
    raise UnknownColumnError(f"There is no column {name!r}. {hint}")
