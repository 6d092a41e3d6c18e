"""Columns that are set off by spaces, where only its place tells which column a cell is in."""

import re

import numpy as np

from pymc_hsmm.data.lines import BLANKS, split

Span = tuple[int, int]

_WORD = re.compile(r'"[^"]*"(?!\S)|\S+')
_WORD_AND_UNIT = re.compile(r"\S+(?: [(\[][^)\]]*[)\]])?")
_PHRASE = re.compile(r"\S+(?: \S+)*")
_STAMP = re.compile(r"\d{1,4}[-/.]\w{1,3}[-/.]\d{1,4} +\d\d?:\d\S*(?: [AaPp][Mm]\b)?|\S+")


def glues(texts: list[str], width: int) -> bool:
    """Tell whether most lines have this many cells, if a date and its clock count as one."""
    return 2 * sum(len(_STAMP.findall(text)) == width for text in texts[:20]) > len(texts[:20])


def data_spans(texts: list[str]) -> list[Span]:
    """Return the stretches in which any line has text."""
    used = np.zeros(max(map(len, texts), default=0) + 2, bool)
    for text in texts:
        for word in _WORD.finditer(text):
            used[word.start() + 1 : word.end() + 1] = True
    return [(a, b) for a, b in np.flatnonzero(np.diff(used)).reshape(-1, 2).tolist()]


def names_in(header: str, texts: list[str], width: int) -> list[tuple[str, Span]]:
    """Return the names of a header, which may hold single spaces, and where each stands."""
    header = re.sub(r"^\s*[#%/]+", lambda mark: " " * len(mark[0]), header)
    options = [list(x.finditer(header)) for x in (_WORD, _WORD_AND_UNIT, _PHRASE)]
    fitting = [x for x in options if len(x) == width] or [
        x for x in options if 1 < len(x) < width and glues(texts, len(x))
    ]
    return [(name[0].strip('"'), name.span()) for name in (fitting or options)[0]]


def _overlapped(span: Span, spans: list[Span]) -> list[int]:
    return [j for j, (start, end) in enumerate(spans) if start < span[1] and span[0] < end]


def column_spans(header: str, texts: list[str], width: int) -> list[Span] | None:
    """Return where each named column stands, or None unless the lines are aligned."""
    names = [span for _, span in names_in(header, texts, width)]
    found = data_spans(texts)
    if len(found) == len(names) == width:
        return found
    if len(names) > 200 or not any("  " in text for text in [header, *texts]):
        return None
    spans = list(names)
    column = None
    for i, span in enumerate(found):
        under = _overlapped(span, names)
        if len(under) > 1 or (not under and (column is None or span[0] - found[i - 1][1] > 1)):
            return None
        column = under[0] if under else column or 0
        spans[column] = (min(spans[column][0], span[0]), max(spans[column][1], span[1]))
    return spans


def cells_of(text: str, width: int, spans: list[Span] | None) -> list[str] | None:
    """Return one cell for each column, or None where the line does not show which is which."""
    for cells in (split(text, BLANKS), _STAMP.findall(text)):
        if len(cells) == width and (spans is None or len(_PHRASE.findall(text)) == width):
            return cells
    if spans is None:
        cells = text.split(" ")  # one space a delimiter, so that two hold an empty cell
        return cells if len(cells) == width else None
    cells = [""] * width
    for word in _WORD.finditer(text):
        under = _overlapped(word.span(), spans)
        if len(under) != 1:
            return None
        cells[under[0]] = (cells[under[0]] + " " + word[0].strip('"')).lstrip()
    return cells
