"""Columns that are set off by spaces, where only its place tells which column a cell is in."""

import re

import numpy as np

from pymc_hsmm.columns.vocabulary import kind_of
from pymc_hsmm.readers.lines import BLANKS, split

Span = tuple[int, int]

_WORD = re.compile(r'"[^"]*"(?!\S)|\S+')
_WORD_AND_UNIT = re.compile(r"\S+(?: [(\[][^)\]]*[)\]])?")
_PHRASE = re.compile(r"\S+(?: \S+)*")
_STAMP = re.compile(r"\d{1,4}[-/.]\w{1,3}[-/.]\d{1,4} +\d\d?:\d\S*(?: [AaPp][Mm]\b)?|\S+")


def glues(texts: list[str], width: int) -> bool:
    """Tell whether most lines have this many cells, if a date and its clock count as one."""
    return 2 * sum(len(_STAMP.findall(text)) == width for text in texts[-20:]) > len(texts[-20:])


def are_phrases(texts: list[str], width: int) -> bool:
    """Tell whether lines have this many cells, if some of those may hold spaces."""
    apart = sum(len(_PHRASE.findall(text)) == width for text in texts[-20:])
    return 2 * apart > len(texts[-20:]) or glues(texts, width)


def data_spans(texts: list[str]) -> list[Span]:
    """Return the stretches in which any line has text."""
    used = np.zeros(max(map(len, texts), default=0) + 2, bool)
    for text in texts:
        for word in _WORD.finditer(text):
            used[word.start() + 1 : word.end() + 1] = True
    return [(a, b) for a, b in np.flatnonzero(np.diff(used)).reshape(-1, 2).tolist()]


def _overlapped(span: Span, spans: list[Span]) -> list[int]:
    return [j for j, (start, end) in enumerate(spans) if start < span[1] and span[0] < end]


def _in_phrases(names: list[re.Match[str]], texts: list[str]) -> bool:
    """Tell whether it takes two spaces to part cells, since names or cells hold single ones."""
    spans = [name.span() for name in names]
    agree = differ = 0
    for text in texts[-20:] if 1 < len(names) <= 200 else ():
        cells = list(_PHRASE.finditer(text))
        under = [_overlapped(cell.span(), spans) for cell in cells]
        under = [[j] for j in range(len(names))] if len(cells) == len(names) else under
        single = all(
            " " not in x[0] or kind_of(x[0]) == "time" or kind_of(x[0].split()[0]) == "word"
            for x in cells
        )
        if single and all(len(x) == 1 for x in under) and len({x[0] for x in under}) == len(cells):
            agree += 1
            pairs = zip(cells, under, strict=True)
            differ += any(x[0].count(" ") != names[j][0].count(" ") for x, [j] in pairs)
    return differ > 0 and agree > 0.7 * len(texts[-20:])


def names_in(header: str, texts: list[str], width: int) -> list[tuple[str, Span]]:
    """Return the names of a header, which may hold single spaces, and where each stands."""
    header = re.sub(r"^\s*[#%/]+", lambda mark: " " * len(mark[0]), header)
    options = [list(x.finditer(header)) for x in (_WORD, _WORD_AND_UNIT, _PHRASE)]
    if '"' not in header and _in_phrases(options[-1], texts):
        options = options[-1:]
    fitting = [x for x in options if len(x) == width] or [
        x for x in options if 1 < len(x) < width and glues(texts, len(x))
    ]
    return [(name[0].strip('"'), name.span()) for name in (fitting or options)[0]]


def column_spans(header: str, texts: list[str], width: int) -> list[Span] | None:
    """Return where each named column stands, or None unless the lines are aligned."""
    named = names_in(header, texts, width)
    names = [span for _, span in named]
    found = data_spans(texts)
    in_place = all(_overlapped(span, names) == [j] for j, span in enumerate(found))
    if len(found) == len(names) == width and (in_place or not any(" " in x for x, _ in named)):
        return found
    if len(names) > 200 or not any("  " in text for text in [header, *texts]):
        return None
    # A stretch with no name over it belongs to the neighbour that is one space away.
    joined: list[Span] = []
    for span in found:
        near = joined and span[0] - joined[-1][1] == 1
        if near and not (_overlapped(span, names) and _overlapped(joined[-1], names)):
            span = (joined.pop()[0], span[1])
        joined.append(span)
    spans = list(names)
    for span in joined:
        if len(under := _overlapped(span, names)) != 1:
            return None
        spans[under[0]] = (min(spans[under[0]][0], span[0]), max(spans[under[0]][1], span[1]))
    return spans


def glued(data: bytes) -> bytes:
    """Put a T for the space between each date and its clock, so that they count as one word."""
    text = np.frombuffer(data, np.uint8).copy()
    colons = np.flatnonzero(text[13:] == ord(":")) + 13
    spaces = colons - np.where(text[colons - 2] == ord(" "), 2, 3)
    spaces = spaces[(text[spaces] == ord(" ")) & (text[spaces - 1] - np.uint8(48) < 10)]
    marks = sum(np.isin(text[spaces - back], list(b"-/.")) * 1 for back in range(2, 9))
    text[spaces[marks == 2]] = ord("T")
    return text.tobytes()


def holds_spaces(texts: list[str], width: int, spans: list[Span] | None) -> bool:
    """Tell whether cells hold unquoted spaces, so that a count of words says nothing."""
    spaced = 0
    for text in texts[-50:]:
        cells = cells_of(text, width, spans) or []
        spaced += 0 < sum(map(bool, cells)) < len(split(text, BLANKS))
    return spaced > 0.1 * len(texts[-50:])


def cells_of(text: str, width: int, spans: list[Span] | None) -> list[str] | None:
    """Return one cell for each column, or None where the line does not show which is which."""
    phrases = _PHRASE.findall(text)
    for cells in [phrases] if spans else [split(text, BLANKS), _STAMP.findall(text), phrases]:
        if len(cells) == width:
            return [cell.strip('"') for cell in cells]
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
