"""The lines under the header. Odd ones are mended here, one by one; pandas parses them all."""

import io
import re
import warnings
from collections import Counter, defaultdict
from functools import lru_cache, partial

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from pymc_hsmm.columns.table import ColumnRequest, Notes, Table, at_lines, sample_rows
from pymc_hsmm.columns.vocabulary import MARKERS, kind_of
from pymc_hsmm.limits import MAX_CELLS, require_within
from pymc_hsmm.readers import aligned
from pymc_hsmm.readers.body import is_comment
from pymc_hsmm.readers.layout import Layout
from pymc_hsmm.readers.lines import BLANKS, Lines, join, split

_SUMMARY = re.compile(r"(?i)(grand )?(totals?|sum|mean|average|avg|min(imum)?|max(imum)?|count):?")
# Before 3.1, pandas rounds numbers of over 15 digits wrongly unless it is asked not to.
_EXACT = {"float_precision": "round_trip"} if re.match(r"2\.|3\.0\.", pd.__version__) else {}
_DOUBTS = {
    "hidden": "Skipped the readings behind a comment mark in {}.",
    "cut": "Left out the last cell of {}, cut short, and took the later cells as missing.",
    "padded": "Took the cells that are absent from the end of {} as missing.",
    "garbled": "Left out {}, whose cells do not match the columns.",
}
_NOTES = {
    "skipped": "Skipped {} of comments, text or repeated headers among the readings.",
    "labelled": "Took the comment mark at the start of {} for part of a label.",
    "placed": "Placed the cells of {} by where they stand.",
}


def _unique(names: list[str], notes: Notes) -> list[str]:
    """Name a nameless column by its place, and number those that share a name."""
    counts = Counter(names)
    result: dict[str, None] = {}
    for place, name in enumerate(names, 1):
        own = f"column{place}" if not name else f"{name} ({place})" if counts[name] > 1 else name
        while own in result or (own != name and own in counts):
            own += "_"
        result[own] = None
    if repeated := [own for own, name in zip(result, names, strict=True) if name not in ("", own)]:
        notes.add(f"Columns that share a name have their place added to it: {repeated[:10]}.")
    return list(result)


class _Mender:
    """Decides what each odd line holds, and keeps account."""

    def __init__(self, lines: Lines, layout: Layout, widths: NDArray[np.int32]):
        self.lines, self.layout, self.body = lines, layout, layout.body
        self.width = len(layout.names)
        self.header = split(lines[layout.header], self.body.delimiter) if layout.header >= 0 else []
        above = [split(lines[row], self.body.delimiter) for row in range(layout.first)]
        self.titles = {x[0] for x in above if x and x[0] and not self.body.fits(x)}
        self.labels = {row[0] for row in self.body.rows}
        self.above = set(map(tuple, above))
        own = widths[layout.first :]
        short = np.count_nonzero((own > 1) & (own < self.body.width))
        self.ragged = short >= 5 and short > 0.02 * len(own)  # the writer omits empty cells
        self.found: dict[str, list[int]] = defaultdict(list)

    def _mark(self, row: int, what: str) -> None:
        self.found[what].append(self.lines.numbers[row])

    def _is_labelled(self, row: int, cells: list[str]) -> bool:
        """Tell a label that begins with a comment mark from a comment, or a struck-out reading."""
        body, bare = self.body, cells[0].lstrip("#%/ ")
        whole = len(cells) in (self.width, body.width) and len(cells) > 1
        reading = whole and body.fits([bare, *cells[1:]])
        if bare and bare not in self.labels and body.kinds[0] != "time" and len(cells) > 1:
            prose = re.match(r"[#%/]+ \D", cells[0])
            start = self.lines[row].lstrip()[: len(cells[0]) + 1]
            near = [x for x in (row - 1, row + 1) if self.layout.first <= x < len(self.lines)]
            repeated = any(self.lines[x].lstrip().startswith(start) for x in near)
            empty = whole and not any(map(kind_of, cells[1:]))
            worded = body.kinds[0] != "number" and (body.fits(cells) or empty)
            if cells[0] in self.labels or (
                whole and not prose and (worded or (reading and repeated))
            ):
                self._mark(row, "labelled")
                return True
        if reading:
            self._mark(row, "hidden")
        return False

    def _is_text(self, row: int, cells: list[str]) -> bool:
        """Tell whether a line is something else than a reading."""
        text, body = self.lines[row], self.body
        fits = body.fits(cells)
        if not fits and tuple(cells) in self.above or cells == self.header:  # noqa: RUF021
            return True
        if is_comment(text):
            return not self._is_labelled(row, cells)
        if fits:
            return False
        shared = {x for x in self.header if kind_of(x) == "word"} & set(cells)
        if len(shared) > 1 or (cells[0] in shared and len(cells) >= self.width > 1):
            raise ValueError(
                f"Line {self.lines.numbers[row]} starts a table with other columns than those "
                "above."
            )
        kinds = list(map(kind_of, cells))
        if kinds[0] != "word" or MARKERS.fullmatch(cells[0]) or self.width == 1:
            return False
        lone = not any(cells[1:]) and (body.kinds[0] != "word" or " " in cells[0])
        prose = len(cells) != self.width and (body.kinds[0] != "word" or "number" not in kinds[1:])
        prose |= body.delimiter == BLANKS and "time" in body.kinds and set(kinds) == {"word"}
        return cells[0] in self.titles or (lone and len(cells) == 1) or (prose and len(cells) > 1)

    def _matches(self, cells: list[str]) -> bool:
        pairs = zip(self.body.kinds, map(kind_of, cells), strict=False)
        return all((usual == "time") == (own == "time") for usual, own in pairs if usual and own)

    def _garbled(self, row: int) -> list[str]:
        self._mark(row, "garbled")
        return [""] * self.width

    def _whole(self, row: int, cells: list[str]) -> list[str]:
        """A file may end inside its last cell."""
        last = row == len(self.lines) - 1 and not self.lines.ended
        if last and self._is_stump(cells[-1], self.width - 1):
            self._mark(row, "cut")
            return [*cells[:-1], ""]
        return cells

    def _short(self, row: int, cells: list[str]) -> list[str]:
        padding = [""] * (self.width - len(cells))
        if max(self.body.filled[len(cells) :], default=0) < 0.5:
            return cells + padding
        if not self._matches(cells[:-1]):
            return self._garbled(row)
        if not cells[-1] or (self.ragged and len(cells) > 1 and self._matches(cells)):
            self._mark(row, "padded")
            return cells + padding
        self._mark(row, "cut")
        return [*cells[:-1], "", *padding]

    def _long(self, row: int, cells: list[str]) -> list[str]:
        kept, rest = cells[: self.width - 1], cells[self.width - 1 :]
        if not any(rest[1:]):
            return cells[: self.width]
        remark = self.body.kinds[self.width - 1 :] in ([], [""], ["word"])
        if remark and self._matches(kept) and all(kind_of(x) in ("word", "") for x in rest):
            return [*kept, self.body.delimiter.join(rest)]
        return self._garbled(row)

    def _spaced(self, row: int) -> list[str]:
        text, spans = self.lines[row], self.layout.spans
        cells = aligned.cells_of(text, self.width, spans)
        if cells is None or not self._matches(cells):
            return self._garbled(row)
        if all(cells):
            return self._whole(row, cells)
        last = max((j for j, cell in enumerate(cells) if cell), default=0)
        if spans and len(text) < spans[last][1] and self._is_stump(cells[last], last):
            cells[last] = ""
            self._mark(row, "cut")
        else:
            self._mark(row, "placed")
        return cells

    def _is_stump(self, cell: str, column: int) -> bool:
        """Tell whether a cell lacks the decimals or the length that the others all have."""
        others = [row[column] for row in self.body.rows[:-1] if column < len(row) and row[column]]
        others = [other for other in others if kind_of(other) in ("number", "time")]
        if len(others) < 5 or not cell:
            return False
        if self.body.kinds[column] == "time":
            return len(cell) < min(map(len, others)) - 2
        decimals = re.compile(r"[.,]\d")
        whole = bool(re.fullmatch(r"[-+]?\d*[.,]?", cell))
        if all(decimals.search(other) for other in others):
            return whole
        return whole and len(cell) < min(len(re.split("[.,]", other)[0]) for other in others) - 1

    def cells(self, row: int) -> list[str] | None:
        """Return a cell for each column, or None if the line is no row of the table."""
        cells = split(self.lines[row], self.body.delimiter)
        if not any(cells):
            return [""] * self.width if len(cells) > 1 or self.width == 1 else None
        if self._is_text(row, cells):
            self._mark(row, "skipped")
            return None
        if len(cells) == self.width and not self.layout.spaced:
            return self._whole(row, cells)
        if self.body.delimiter == BLANKS:
            return self._spaced(row)
        return self._short(row, cells) if len(cells) < self.width else self._long(row, cells)

    def report(self, notes: Notes) -> None:
        garbled = self.found.get("garbled", [])
        if len(garbled) > max(2, 0.02 * len(self.lines)) or len(garbled) > len(self.lines) / 4:
            row = int(np.searchsorted(self.lines.numbers, garbled[0]))
            hint = (
                "Mark each empty cell, as with NA, and quote those that hold spaces."
                if self.body.delimiter == BLANKS
                else "If numbers have decimal commas, quote them or separate the columns by "
                "semicolons."
            )
            raise ValueError(
                f"Line {garbled[0]} has {len(split(self.lines[row], self.body.delimiter))} cells, "
                f"but the header has {self.width}; {len(garbled)} line(s) do not match it. {hint}"
            )
        for texts, say in ((_DOUBTS, notes.warn), (_NOTES, notes.add)):
            for what, text in texts.items():
                if what in self.found:
                    say(text.format(at_lines(self.found[what])))


def _extent(lines: Lines, layout: Layout, notes: Notes) -> tuple[int, int]:
    """Return the rows from the first reading to the last, without empty lines and totals."""
    body = layout.body
    empty = body.delimiter + " \t" + '"' * (len(layout.names) > 1)
    first, end = layout.first, len(lines)
    while first < end and len(layout.names) > 1 and not lines[first].strip(empty):
        first += 1
    labels = Counter(row[0] for row in body.rows)
    for row in reversed(range(first, end)):
        if lines[row].strip(empty):
            label = "".join(split(lines[row], body.delimiter)[:1])
            if not _SUMMARY.fullmatch(label) or labels[label] > 1 or len(layout.names) == 1:
                break
            notes.add(f"Skipped line {lines.numbers[row]}, a summary of the readings.")
        end = row
    return first, end


def _odd_rows(lines: Lines, layout: Layout, widths: NDArray[np.int32]) -> NDArray[np.bool_]:
    """Flag the lines that pandas cannot be left alone with."""
    body = layout.body
    odd = (widths != len(layout.names)) | layout.spaced
    if body.delimiter != BLANKS:
        odd &= widths != body.width
    usual = np.zeros(256, bool)
    usual[list(b"0123456789+-.")] = True
    usual[[row[0].encode()[0] for row in body.rows if row[0] and body.fits(row)]] = True
    usual[[32, ord(body.delimiter)]] = True
    usual[list(b"#%/")] = False
    odd |= lines.unclosed | ~usual[lines.initials()]
    for row in range(max(layout.header, 0), layout.first):
        odd[lines.starting_with(lines[row][:12] or "\n")] = True
    odd[-1] = True
    return odd


def _parse(
    text: bytes, names: list[str], numbers: pd.Index, delimiter: str, request: ColumnRequest
) -> pd.DataFrame:
    places = {name: f"c{j}" for j, name in enumerate(names)}
    wanted = {places[name]: name for name in request.names}
    text_type = "category" if request.as_labels else str
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", pd.errors.DtypeWarning)  # `cells` reads mixed columns
        try:
            frame = pd.read_csv(
                io.BytesIO(text),
                sep=r"\s+" if delimiter == BLANKS else delimiter,
                usecols=list(wanted),
                index_col=False,
                dtype={key: text_type for key, x in wanted.items() if x not in request.numbers},
                na_values={key: ["", *request.numbers.get(x, ())] for key, x in wanted.items()},
                keep_default_na=False,
                na_filter=not request.as_labels,  # pandas 3.0 fails on a long run of no category
                skipinitialspace=True,
                skip_blank_lines=False,
                decimal=request.decimal,
                **(_EXACT if request.long_digits else {}),
            )
        except pd.errors.ParserError:
            frame = None
        except OverflowError:  # a whole number of hundreds of digits
            return _parse(text, names, numbers, delimiter, ColumnRequest(request.names))
    if frame is None or len(frame) != len(numbers):
        raise ValueError("The file is not valid CSV; look for an unclosed quote.")
    frame.index = numbers
    frame.columns = pd.Index([wanted[key] for key in frame.columns], dtype=object)
    return frame


def tabulate(lines: Lines, layout: Layout, notes: Notes) -> Table:
    """Return the table that this layout describes."""
    delimiter = layout.body.delimiter
    names = _unique(layout.names, notes)
    first, end = _extent(lines, layout, notes)
    require_within((end - first) * len(names), MAX_CELLS, "cells")
    n_filled = sum(bool(lines[row].strip(delimiter + " ")) for row in range(first))
    if (above := n_filled - any(layout.names)) > 0:
        notes.add(f"Skipped {above} line(s) of titles, comments or units above the readings.")
    widths = lines.widths(delimiter)
    mender = _Mender(lines, layout, widths)
    if len(names) > max(widths[first:end].max(initial=0), 1) and layout.names[-1] and first < end:
        notes.warn("The header has more names than any line has cells: check that they match.")

    data = memoryview(lines.data)
    pieces: list[bytes | memoryview] = [
        delimiter.join(f"c{j}" for j in range(len(names))).encode() + b"\n"
    ]
    kept = np.zeros(len(lines), bool)
    kept[first:end] = True
    done = first
    odd = _odd_rows(lines, layout, widths)
    for row in np.flatnonzero(kept & odd).tolist():
        if row > done:
            pieces.append(data[lines.edges[done] : lines.edges[row]])
        done = row + 1
        if (cells := mender.cells(row)) is None:
            kept[row] = False
        else:
            pieces.append(join(cells, delimiter).encode() + b"\n")
    pieces.append(data[lines.edges[done] : lines.edges[max(end, done)]])
    mender.report(notes)
    text = b"".join(pieces)
    is_unbroken = not {"skipped", "garbled", "cut"} & set(mender.found)

    def text_of(numbers: pd.Index) -> pd.DataFrame:
        found = []
        for row in np.searchsorted(lines.numbers, numbers).tolist():
            cells = (mender.cells(row) if odd[row] else split(lines[row], delimiter)) or []
            found.append((cells + [""] * len(names))[: len(names)])
        return pd.DataFrame(found, numbers, names, dtype=object)

    numbers = pd.Index(lines.numbers[kept])
    sample = text_of(numbers[sample_rows(len(numbers))])
    used = sample.to_numpy().astype(bool).any(axis=0) | np.array(layout.names, object).astype(bool)
    parse = partial(_parse, text, names, numbers, delimiter)

    @lru_cache(1)  # a column of labels is looked at several times
    def labels(name: str) -> pd.DataFrame:
        return parse(ColumnRequest([name], as_labels=True))

    def load(request: ColumnRequest) -> pd.DataFrame:
        is_of_labels = request.as_labels and len(request.names) == 1
        return labels(request.names[0]) if is_of_labels else parse(request)

    return Table(
        sample.loc[:, used],
        load,
        lambda numbers: text_of(numbers).loc[:, used],
        dict(zip(names, layout.units, strict=False)),
        delimiter,
        notes,
        [lines[row] for row in range(first)],
        is_unbroken,
    )
