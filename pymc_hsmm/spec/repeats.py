"""New rows that repeat known ones: which they are, and whether they agree."""

from collections.abc import Hashable, Iterable
from typing import NamedTuple

import numpy as np
import pandas as pd

from pymc_hsmm.columns.dtypes import plain_values
from pymc_hsmm.spec.frames import row_in_words
from pymc_hsmm.timeaxis.clock import JITTER, Clock, counts_rows, like
from pymc_hsmm.timeaxis.time_labels import is_time, readings

_ROUNDING = 1e-6  # of a value; a file of single precision repeats it no better
_MOSTLY = (
    0.9  # the share of equal rows by which a frame without times is known for the whole series
)
_NAMED = 3  # contradictions, in a message

REPLACED = "Known values were replaced"  # how the warning of accepted revisions begins


class Revision(NamedTuple):
    """A cell that the new rows give otherwise. `row` counts the known rows of its sequence."""

    row: int
    column: Hashable
    known: object
    given: object
    where: str

    @property
    def is_late(self) -> bool:
        """Whether the value was missing until now, so that nothing is contradicted."""
        return bool(pd.isna(self.known))


def _differs(known: pd.Series, given: pd.Series) -> np.ndarray:
    """Tell where a given value is not the known one. A missing one says nothing."""
    old, new = (plain_values(x).to_numpy() for x in (known, given))
    if old.dtype.kind in "fiub" and new.dtype.kind in "fiub":
        old, new = old.astype(float), new.astype(float)
        spread = np.nanstd(old) if np.isfinite(old).any() else 0
        single = (new == old.astype("float32")) | (old == new.astype("float32"))
        return ~np.isnan(new) & ~single & ~np.isclose(old, new, 1e-12, _ROUNDING * spread)
    pairs = zip(old.tolist(), new.tolist(), strict=True)
    return np.array([not pd.isna(b) and (pd.isna(a) or a != b) for a, b in pairs], bool)


def _places(known: pd.DataFrame, new: pd.DataFrame, clock: Clock, numbered: bool) -> np.ndarray:
    """Return the known row that each new one repeats: -1 for a later one, -2 for an earlier."""
    past, n, later = known.index, len(new), np.full(len(new), -1)
    if numbered or (counts_rows(new.index) and past.dtype.kind not in "iuf"):
        if n < len(known):
            return later
        shared = known.columns.intersection(new.columns)
        other = np.any([_differs(known[x], new[x].iloc[: len(known)]) for x in shared], axis=0)
        whole = 1 - other.mean() >= _MOSTLY
        return np.where(np.arange(n) < len(known), np.arange(n), -1) if whole else later
    if not (is_time(past) and past.is_monotonic_increasing and past.is_unique):
        return later
    grid, best, most = past.append(clock.after(past, n)), later, -1
    near = (
        {"method": "nearest", "tolerance": JITTER * (clock.step or 0)}
        if past.dtype.kind == "f"
        else {}
    )
    for index in (like(x, past) for x in readings(new.index)):
        if index is not None and (found := index.isin(grid).sum()) > most:
            best, most = past.get_indexer(index, **near), found
            best[(best < 0) & (index < past[0])] = -2
    return best


def without_repeats(
    known: pd.DataFrame, new: pd.DataFrame, clock: Clock, keys: Iterable[Hashable], numbered: bool
) -> tuple[pd.DataFrame, list[Revision]]:
    """Return the new rows of one sequence that lie after the known ones, and what the rest revise.

    Rows are matched by time, and those from before the first known one are left out. If they are
    merely `numbered` from 0, they repeat the known ones only if they begin with all of those.
    """
    places = _places(known, new, clock, numbered)
    rows, repeated, revisions = places[places >= 0], new[places >= 0], []
    if not rows.size and not (places == -1).any():
        raise ValueError(f"All new rows lie before the first fitted one, of {known.index[0]}.")
    for name in known.columns.intersection(new.columns).difference(list(keys), sort=False):
        for k in np.flatnonzero(_differs(known[name].iloc[rows], repeated[name])):
            values = known[name].iloc[rows[k]], repeated[name].iloc[k]
            revisions.append(Revision(rows[k], name, *values, row_in_words(known, keys, rows[k])))
    later = new[places == -1]
    if not counts_rows(later.index):  # a row that is sent twice
        later = later[~later.reset_index(allow_duplicates=True).duplicated().to_numpy()]
    return later.reset_index(drop=True) if numbered else later, sorted(
        revisions, key=lambda x: x.row
    )


def in_words(revisions: list[Revision]) -> str:
    """Name the first few."""
    named = [
        f"{x.column!r} at {x.where} was {'missing' if x.is_late else x.known}, and now is {x.given}"
        for x in revisions[:_NAMED]
    ]
    more = len(revisions) - len(named)
    return "; ".join(named) + (f"; and {more:,} more." if more else ".")


def contradiction_error(revisions: list[Revision]) -> ValueError:
    """Return the refusal of revisions that were not allowed."""
    return ValueError(
        f"The new rows contradict known ones: {in_words(revisions)} Leave those rows out, or if "
        "the new values are right set accept_revisions=True."
    )
