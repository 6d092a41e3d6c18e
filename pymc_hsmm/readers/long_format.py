"""Tables in long format, which have a row for each time and variable.

Each variable becomes a column that is empty in the rows of the others. The rows of one time are
then merged like any repeated rows, so every reading keeps its line number until then.
"""

import contextlib
import re
from collections.abc import Sequence

import numpy as np
import pandas as pd

from pymc_hsmm.columns.cells import distinct
from pymc_hsmm.columns.names import plain
from pymc_hsmm.columns.table import HEAD, ColumnRequest, Notes, Table, sample_rows
from pymc_hsmm.columns.vocabulary import Kind, kind_of, names_time, names_value, names_variable
from pymc_hsmm.errors import InputError, UnknownColumnError
from pymc_hsmm.limits import MAX_CELLS, MAX_COLUMNS, require_within
from pymc_hsmm.readers.choice import count_found
from pymc_hsmm.readers.selecting import column_called, commonest_labels, label_key, name_among


def _columns_of_kind(table: Table, kind: Kind) -> list[str]:
    found = []
    for name, cells in table.sample.items():
        kinds: list[Kind] = [x for x in map(kind_of, cells.iloc[:: len(cells) // 40 + 1]) if x]
        found += [name] * (2 * kinds.count(kind) > len(kinds))
    return found


def value_column(table: Table, taken: Sequence[str]) -> str | None:
    """Return the column that would hold the values in long format, if only one can."""
    numeric = [x for x in _columns_of_kind(table, "number") if x not in taken and not names_time(x)]
    named = [x for x in table.sample if names_value(x) and x not in taken]
    return next((found[0] for found in (named, numeric) if len(found) == 1), None)


def implied_pivot(table: Table, asked: Sequence[str], keys: Sequence[str]) -> list[str]:
    """Return the columns of names and of values, if what was asked for are labels in one."""
    absent = [x for x in asked if not count_found([x], table.sample.columns)]
    if not absent:
        return []
    named = [x for x in table.sample if names_variable(x)]
    for name in dict.fromkeys([*named, *_columns_of_kind(table, "word")]):
        labels = distinct(table.column(name))[1][:-1]
        if name in keys or len(labels) > MAX_COLUMNS or not count_found(absent, labels):
            continue
        if (values := value_column(table, [name, *keys, *asked])) is None:
            numeric = [x for x in _columns_of_kind(table, "number") if not names_time(x)]
            likely = max(numeric, key=lambda x: table.sample[x].nunique(), default=None)
            raise UnknownColumnError(
                f"There is no column {absent[0]!r}, but the file seems to be in long format, with "
                f"its variables named in {name!r}. Give that column and the one of the values in "
                "`pivot`.",
                {"pivot": [name, likely]} if likely else {},
                f"the values are in {likely!r}",
            )
        return [name, values]
    return []


def _doubt_units(table: Table, variables: dict[str, np.ndarray]) -> None:
    """Refuse a variable that a column of units gives in more than one."""
    for column in (x for x in table.sample if re.fullmatch(r"\w*units?(code|name)?|uom", plain(x))):
        codes, texts = distinct(table.column(column))
        for name, rows in variables.items():
            units = {texts[i].casefold() for i in np.unique(codes[rows])} - {""}
            if len(units) > 1:
                table.notes.warn(
                    f"The variable {name!r} comes in several units, "
                    f"{commonest_labels(codes[rows], texts)}, which are not converted. In `where`, "
                    f"list for {column!r} one unit of each variable that is read."
                )


def _refuse_swapped(table: Table, names: str, values: str, asked: Sequence[str]) -> None:
    """Raise if what was asked for is among the supposed values."""
    if count_found(asked, distinct(table.column(values))[1][:-1]):
        raise InputError(
            f"The variables are named in {values!r}, and {names!r} holds numbers. `pivot` takes "
            "the column of names first, and then that of the values.",
            {"pivot": [values, names]},
        )


def pivoted(table: Table, pivot: Sequence[str], asked: Sequence[str]) -> tuple[Table, list[str]]:
    """Give a column to each variable that was asked for, or else to all. Return their names too."""
    names, values = (column_called(x, table) for x in pivot)
    if names in _columns_of_kind(table, "number") and values in _columns_of_kind(table, "word"):
        _refuse_swapped(table, names, values, asked)
    cells = table.column(names)
    codes, texts = distinct(cells)
    spellings: dict[float | str, str] = {}  # the first of each variable's
    texts = [spellings.setdefault(label_key(x), re.sub(r"^(\d+)\.0$", r"\1", x)) for x in texts]
    labels, others = [x for x in dict.fromkeys(texts) if x], list(table.sample.columns.drop(values))
    variables = labels
    if asked:
        variables = []
        for name in asked:
            with contextlib.suppress(UnknownColumnError):
                variables.append(name_among(name, labels, Notes()))
                continue
            if not count_found([name], others):
                name_among(name, [*labels, *others], Notes())  # raises with the nearest name
    if not variables:
        raise ValueError(
            f"None of the columns asked for is a variable in {names!r}, which holds "
            f"{commonest_labels(codes, texts)}. With `pivot`, ask for those."
        )
    require_within(len(variables), MAX_COLUMNS, "variables")
    require_within(len(variables) * len(codes), MAX_CELLS, "cells in wide format")
    spelled = np.array(texts, object)
    label_codes = pd.Index(labels).get_indexer(spelled)[codes]
    rows = {x: label_codes == labels.index(x) for x in variables}
    _doubt_units(table, rows)
    kept = np.any(list(rows.values()), axis=0)
    table.notes.add(
        f"The file is in long format: took the variables {list(rows)[:10]} from {names!r}, and "
        f"their values from {values!r}. Left out {np.count_nonzero(~kept):,} row(s) of others."
    )
    others = [x for x in others if x not in rows]

    def widened(
        frame: pd.DataFrame, wanted: Sequence[str], empty: object, places: np.ndarray
    ) -> pd.DataFrame:
        return pd.DataFrame(
            {
                x: frame[values].where(rows[x][places], empty) if x in rows else frame[x]
                for x in wanted
            }
        )

    def load(request: ColumnRequest) -> pd.DataFrame:
        own = [x for x in request.names if x in rows]
        numbers = {x: marks for x, marks in request.numbers.items() if x not in rows}
        if own and len({frozenset(request.numbers.get(x, [None])) for x in own}) == 1:
            numbers |= {values: request.numbers[own[0]]} if own[0] in request.numbers else {}
        needed = [*(x for x in request.names if x not in (*rows, names)), values]
        frame = table.load(request._replace(names=needed, numbers=numbers))
        frame = frame.assign(**{names: pd.Categorical.from_codes(label_codes, labels)})
        return widened(frame[kept], request.names, np.nan, kept)

    def text_of(lines: pd.Index) -> pd.DataFrame:
        places = cells.index.get_indexer(lines)
        return widened(table.text_of(lines), [*others, *rows], "", places).astype(object)

    lines, share = cells.index[kept], max(HEAD // len(rows), 1)
    firsts = [cells.index[own][:share] for own in rows.values()]  # a variable may be rare
    sampled = lines[sample_rows(len(lines))].append(firsts).unique().sort_values()
    return table._replace(sample=text_of(sampled), load=load, text_of=text_of), list(rows)


def pooled_variables(table: Table, read: Sequence[str], asked: bool) -> InputError | None:
    """Return the error of reading a column of values that holds several variables, if one does."""
    for name in filter(names_variable, table.sample.columns):
        if (values := value_column(table, [name])) not in read:
            continue
        codes, texts = distinct(table.column(name))
        if 1 < len(set(texts) - {""}) <= len(codes) / 2:
            first = next(filter(None, (texts[i] for i in codes)))
            return InputError(
                f"The file is in long format: {values!r} holds several variables, which {name!r} "
                f"names ({commonest_labels(codes, texts)}). They must not be pooled as one. Keep "
                f"one with `where`, or give each its own column by naming {name!r} and {values!r} "
                "in `pivot`.",
                {"where": {name: [first]}} if asked else {"pivot": [name, values]},
                f"{first!r} is the variable that is meant" * asked,
            )
    return None
