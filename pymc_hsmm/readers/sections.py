"""Reports that hold several tables, one under the other.

A table begins with a line of names that follows lines of values, or follows nothing. It goes on
until other names begin, or until a title is followed by lines of another shape.
"""

import re
from typing import NamedTuple

import numpy as np

from pymc_hsmm.columns.vocabulary import MARKERS, RULE, kind_of
from pymc_hsmm.limits import MAX_MEMBERS
from pymc_hsmm.readers.body import is_comment
from pymc_hsmm.readers.lines import BLANKS, Lines, split

_MOST_WORDY_LINES = 50_000  # a text with more lines that lack a number is no report


class Section(NamedTuple):
    """A table in the rows from `first` to before `end`. `names` are the words above its values."""

    title: str
    names: tuple[str, ...]
    first: int
    values: int
    end: int


def _wordy_rows(lines: Lines, delimiter: str) -> np.ndarray:
    """Return the rows in which no cell begins like a number."""
    mark = rb"[ \t]" if delimiter == BLANKS else re.escape(delimiter.encode())
    number = re.compile(rb'(?:[^\n]*?%b)??[ "]*[-+.]?\d' % mark)
    rows = np.flatnonzero(lines.initials() - np.uint8(48) > 9)
    starts, ends = lines.edges[rows].tolist(), lines.edges[rows + 1].tolist()
    return rows[[not number.match(lines.data, *x) for x in zip(starts, ends, strict=True)]]


def _shape(line: str, delimiter: str) -> list[bool]:
    """Tell which of a line's cells are times, up to the last that is filled."""
    cells = split(line.rstrip(delimiter + " "), delimiter)
    return [kind_of(cell) == "time" for cell in cells]


def _words(lines: Lines, rows: list[int], delimiter: str) -> tuple[str, tuple[str, ...]]:
    """Return the title in some rows without numbers, and the names of columns in them."""
    title, names = "", list[str]()
    for text in map(lines.__getitem__, rows):
        cells = [cell for cell in split(text, delimiter) if cell]
        words = [x for x in cells if kind_of(x) == "word" and not MARKERS.fullmatch(x)]
        if (len(cells) == 1 and not is_comment(text)) or (cells and RULE.search(cells[0])):
            title = title or " ".join(cells).strip("-=_*~[]#: ")
        elif len(words) > 1 and not words[0].endswith(":") and not is_comment(text):
            names += words
    return title, tuple(names)


def find_sections(lines: Lines, delimiter: str, by_title: bool) -> list[Section]:
    """Return the tables of a text. A repeated header begins one only `by_title`, under a title."""
    wordy = _wordy_rows(lines, delimiter)
    if not 0 < len(wordy) <= _MOST_WORDY_LINES:
        return []
    sections: list[Section] = []
    is_open = False
    for group in np.split(wordy, np.flatnonzero(np.diff(wordy) > 1) + 1):
        first, values = int(group[0]), int(group[-1]) + 1
        title, names = _words(lines, group.tolist(), delimiter)
        if values == len(lines) or not (title or names):
            continue
        if is_open:
            alike = _shape(lines[first - 1], delimiter) == _shape(lines[values], delimiter)
            earlier = iter(sections[-1].names)
            is_repeated = all(name in earlier for name in names)  # and in the same order
            if alike and is_repeated and not (by_title and title and names):
                continue
            sections[-1] = sections[-1]._replace(end=first)
        if is_open := bool(names):
            sections.append(Section(title, names, first, values, len(lines)))
    return sections if len(sections) <= MAX_MEMBERS else []
