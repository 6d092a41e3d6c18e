"""Choosing among the tables of one file: its sheets, its sections or the files packed in it."""

from collections.abc import Collection, Sequence
from typing import NamedTuple

from pymc_hsmm.columns.names import plain, stem
from pymc_hsmm.columns.table import Notes
from pymc_hsmm.errors import InputError

_DOMINANT = 5  # a table that is so many times the size of the next is the data, not a summary


class Candidate(NamedTuple):
    """A table: what the user can call it, its column names, and its size in any unit."""

    name: str
    columns: Collection[str]
    size: int


def count_found(wanted: Sequence[str], columns: Collection[str]) -> int:
    """Count the wanted names that are among some columns, however they are spelled."""
    spellings = {*map(plain, columns), *map(stem, columns)}
    return len({plain(name) for name in wanted} & spellings)


def choose(
    candidates: Sequence[Candidate], wanted: Sequence[str], whole: str, part: str, notes: Notes
) -> str:
    """Name the table that has most of the wanted columns; of several such, one far the largest.

    `whole` and `part` are words for the messages, such as "archive" and "file".
    """
    counts = [count_found(wanted, x.columns) for x in candidates]
    fitting = [x for x, count in zip(candidates, counts, strict=True) if count == max(counts)]
    best, *rivals = sorted(fitting, key=lambda x: -x.size)
    if rivals and best.size < _DOMINANT * rivals[0].size:
        raise InputError(
            f"The {whole} has several {part}s that could be meant, "
            f"{[x.name for x in fitting[:10]]}. Name one in `sheet`.",
            {"sheet": best.name},
            f"the {part} {best.name!r} is meant",
        )
    if rivals:
        notes.warn(
            f"Read {part} {best.name!r} of the {whole}, which is far the largest. To read another, "
            f"such as {rivals[0].name!r}, name it in `sheet`."
        )
    else:
        notes.add(f"Read {part} {best.name!r} of the {whole}.")
    return best.name
