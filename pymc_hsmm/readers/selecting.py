"""Choosing columns by name, rows by their labels, and readings by their range."""

import contextlib
import unicodedata
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from pymc_hsmm.columns.cells import distinct
from pymc_hsmm.columns.names import find_column, plain, stem
from pymc_hsmm.columns.table import Notes, Table, quoted
from pymc_hsmm.errors import UnknownColumnError

_CODE = 2  # a label of up to so many characters is a code, in which case may matter


def name_among(name: str, columns: Sequence[str], notes: Notes) -> str:
    """Find a name as it is, or else as the only one that has a unit or a serial number after it."""
    try:
        return find_column(name, columns, loosely=True)
    except UnknownColumnError:
        matches = [column for column in columns if stem(column) and stem(column) == plain(name)]
        if len(matches) > 1:
            raise UnknownColumnError(
                f"Several columns are called {name!r}. Name one of {matches[:10]}.",
                {"rename": {name: matches[0]}},
                f"{name!r} means the column {matches[0]!r}",
            ) from None
        if not matches:
            raise
    notes.add(f"Took column {matches[0]!r} for {name!r}.")
    return matches[0]


def column_called(name: str, table: Table) -> str:
    """Return the file's own spelling of a column's name."""
    return name_among(name, list(table.sample.columns), table.notes)


def commonest_labels(codes: NDArray[np.intp], texts: Sequence[str]) -> str:
    """List the labels of a column for a message, the commonest first."""
    counts = np.bincount(codes % len(texts), minlength=len(texts))
    shown = [quoted(texts[i]) for i in np.argsort(-counts, kind="stable")[:10] if counts[i]]
    return ", ".join(shown) + " and others" * bool(np.count_nonzero(counts) > 10)


def label_key(text: str) -> float | str:
    """Return what "1" and "1.0" have in common, or "Routine" and "ROUTINE."."""
    with contextlib.suppress(ValueError):
        if np.isfinite(number := float(text)):
            return number
    if len(text) <= _CODE:
        return text
    return " ".join(unicodedata.normalize("NFKC", text).split()).rstrip(".").casefold()


def _places(label: Any, texts: Sequence[str]) -> list[int]:
    """Return the places of the texts that a label means."""
    text = "" if pd.isna(label) else str(label).strip()
    key = label_key(text)
    found = [i for i, x in enumerate(texts) if label_key(x) == key]
    if isinstance(key, float) and text in texts:  # 01 and 1 may be two sites
        return [i for i in found if texts[i] == text]
    found = found or [i for i, x in enumerate(texts) if x.casefold() == text.casefold()]
    if not found and "," in text:
        return [i for part in text.split(",") for i in _places(part, texts)]
    return found


def rows_where(table: Table, where: Mapping[str, Sequence[Any]]) -> Table:
    """Keep the rows that have one of the listed labels in each of some columns."""
    for name, labels in where.items():
        cells = table.column(column := column_called(name, table))
        codes, texts = distinct(cells)
        places = [_places(label, texts) for label in labels]
        kept = np.isin(codes % len(texts), [i for own in places for i in own])
        shown = " or ".join("empty" if pd.isna(x) or x == "" else repr(x) for x in labels)
        if not kept.any():
            raise ValueError(
                f"`where` keeps no row, since {column!r} is never {shown}. It holds "
                f"{commonest_labels(codes, texts)}."
            )
        for label in (label for label, own in zip(labels, places, strict=True) if not own):
            table.notes.warn(f"`where` lists {label!r}, which column {column!r} never holds.")
        table.notes.add(
            f"Left out {np.count_nonzero(~kept):,} of {len(kept):,} row(s), in which {column!r} is "
            f"not {shown}."
        )
        table = table.only(kept, cells.index)
    return table


def within_range(
    name: str, values: pd.Series, limits: tuple[float | None, float | None], notes: Notes
) -> pd.Series:
    """Take as missing the readings outside a range. Its ends are inside."""
    if values.dtype.kind != "f":
        raise ValueError(
            f"Column {name!r} holds labels, so it can have no `valid` range. See `where`."
        )
    low, high = limits
    below = values < (-np.inf if low is None else low)
    above = values > (np.inf if high is None else high)
    sides = [f"{below.sum():,} below {low:g}"] if low is not None else []
    sides += [f"{above.sum():,} above {high:g}"] if high is not None else []
    n_outside, n_readings = int(below.sum() + above.sum()), values.count()
    (notes.warn if n_outside > n_readings / 2 else notes.add)(
        f"Took {n_outside:,} of {n_readings:,} reading(s) of {name!r} as missing, since they are "
        f"outside its valid range: {' and '.join(sides) or 'none'}."
    )
    return values.mask(below | above)
