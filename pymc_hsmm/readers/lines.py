"""Where the lines of a text are, and how many cells each has, found without a Python loop."""

import copy
import csv
import re
from collections.abc import Iterator
from itertools import pairwise

import numpy as np
from numpy.typing import NDArray

from pymc_hsmm.columns.table import Notes, at_lines
from pymc_hsmm.limits import MAX_LINE, MAX_LINES, require_within

BLANKS = " "  # as a delimiter: any run of spaces and tabs
COMMENT = ("#", "//", "%")
_BLOCK = 1 << 18  # bytes scanned at a time
_TOKEN = re.compile(r'"((?:[^"]|"")*)"(?![^ \t])|([^ \t]+)')
_OPENS = re.compile(r'(?:^|[,;\t| ])"[^"]*$')
_CLOSES = re.compile(r'[^"]*"(?:[,;\t| ]|$)')


def split(line: str, delimiter: str) -> list[str]:
    """Return the trimmed cells of one line. A quote that is never closed is dropped."""
    if '"' not in line:
        cells = line.split(None if delimiter == BLANKS else delimiter)
    elif delimiter == BLANKS:
        cells = [inner.replace('""', '"') or bare for inner, bare in _TOKEN.findall(line)]
    else:
        try:
            cells = next(csv.reader([line + "\n"], delimiter=delimiter, skipinitialspace=True))
        except csv.Error:  # a cell longer than that module takes
            cells = ["\n"]
        if cells[-1].endswith("\n"):
            cells = line.replace('"', "").split(delimiter)
    return [cell.strip() for cell in cells]


def join(cells: list[str], delimiter: str) -> str:
    """Write cells as a line that `split` and pandas both read back."""
    return delimiter.join(['"' + cell.replace('"', '""') + '"' for cell in cells])


def _inside(quotes: NDArray[np.bool_]) -> NDArray[np.bool_]:
    """Flag the bytes up to which the number of quotes is odd, working on 64 at a time."""
    packed = np.packbits(quotes, bitorder="little")
    words = np.r_[packed, np.zeros(-len(packed) % 8, np.uint8)].view("<u8")
    for shift in (1, 2, 4, 8, 16, 32):
        words ^= words << shift
    words[1:] ^= np.bitwise_xor.accumulate(words[:-1] >> 63) * ~np.uint64(0)
    return np.unpackbits(words.view(np.uint8), count=len(quotes), bitorder="little").view(bool)


class Lines:
    """The lines of UTF-8 text. One with a line break inside a quoted cell counts as one.

    `numbers` are those that an editor shows, and `ended` is whether the last line has its end.
    """

    def __init__(self, data: bytes, notes: Notes):
        self.ended = data.endswith(b"\n")
        self.data = data if self.ended else data + b"\n"
        self._bytes = np.frombuffer(self.data, np.uint8)
        blocks = range(0, len(self.data), _BLOCK)
        count = sum(np.count_nonzero(self._bytes[at : at + _BLOCK] == 10) for at in blocks)
        require_within(int(count), MAX_LINES, "lines")
        ends = [np.flatnonzero(self._bytes[at : at + _BLOCK] == 10) + (at + 1) for at in blocks]
        self.edges = np.concatenate([[0], *ends])
        self.numbers = np.arange(1, len(self.edges))
        self._require_short()
        self.has_quotes = b'"' in self.data
        self.unclosed = np.zeros(len(self), bool)
        if self.has_quotes:
            for rows, block, edges in self._blocks():
                self.unclosed[rows] = np.diff(_inside(block == 34)[edges[1:] - 1], prepend=False)
            self._join_quoted(notes)

    def __len__(self) -> int:
        return len(self.numbers)

    def __getitem__(self, row: int) -> str:
        return self.data[self.edges[row] : self.edges[row + 1] - 1].decode()

    def between(self, first: int, end: int) -> "Lines":
        """Return some rows as a text of their own, in which they keep their numbers."""
        part = copy.copy(self)
        part.data = self.data[self.edges[first] : self.edges[end]]
        part._bytes = np.frombuffer(part.data, np.uint8)
        part.edges = self.edges[first : end + 1] - self.edges[first]
        part.numbers, part.unclosed = self.numbers[first:end], self.unclosed[first:end]
        part.ended = self.ended or end < len(self)
        return part

    def _require_short(self) -> None:
        lengths = np.diff(self.edges)
        row = lengths.argmax()
        require_within(lengths[row] - 1, MAX_LINE, "bytes", f"Line {self.numbers[row]}")

    def _blocks(self) -> Iterator[tuple[slice, NDArray[np.uint8], NDArray[np.int64]]]:
        """Yield some whole lines at a time: their rows, their bytes, and their edges in those."""
        cuts = np.searchsorted(self.edges, np.arange(0, len(self.data), _BLOCK))
        for first, last in pairwise(np.unique(np.r_[cuts, len(self)])):
            edges = self.edges[first : last + 1]
            yield slice(first, last), self._bytes[edges[0] : edges[-1]], edges - edges[0]

    def _continues(self, first: int, last: int) -> bool:
        """Tell a cell of several lines from two stray quotes, which would swallow readings."""
        if last - first > 100 or self[first].startswith(COMMENT):
            return False
        opening, closing = (self[row].replace('""', "") for row in (first, last))
        starts = [re.sub(r"\d", "0", self[row][:8]) for row in (first, first + 1)]
        alike = starts[0] == starts[1] and "0" in starts[0]
        return bool(_OPENS.search(opening) and _CLOSES.match(closing)) and not alike

    def _join_quoted(self, notes: Notes) -> None:
        keep = np.ones(len(self) + 1, bool)
        joined = []
        for first, last in pairwise(np.flatnonzero(self.unclosed).tolist()):
            if self.unclosed[first] and self._continues(first, last):
                keep[first + 1 : last + 1] = False
                self.unclosed[[first, last]] = False
                joined.append(self.numbers[first])
        if not joined:
            return
        notes.add(f"A quoted cell runs on over several lines from {at_lines(joined)}.")
        self._bytes = self._bytes.copy()
        self._bytes[self.edges[~keep] - 1] = 32
        self.data = self._bytes.tobytes()
        self.edges = self.edges[keep]
        self.numbers = self.numbers[keep[:-1]]
        self.unclosed = self.unclosed[keep[:-1]]
        self._require_short()

    def widths(self, delimiter: str) -> NDArray[np.int32]:
        """Count the cells of each line. The count means nothing where a quote is `unclosed`."""
        counts = np.empty(len(self), np.int32)
        for rows, block, edges in self._blocks():
            if delimiter == BLANKS:
                blank = (block == 32) | (block == 9) | (block == 10)
                marks = blank & ~np.r_[True, blank[:-1]]  # just after each cell
            else:
                marks = (block == ord(delimiter)) | (block == 10)
            if self.has_quotes:
                quotes = block == 34
                quotes[edges[1:][self.unclosed[rows]] - 1] = True
                marks &= ~_inside(quotes)
            counts[rows] = np.diff(np.searchsorted(np.flatnonzero(marks), edges))
        return counts

    def initials(self) -> NDArray[np.uint8]:
        """Return the first byte of each line, or its second after a quote."""
        first = self._bytes[self.edges[:-1]]
        return self._bytes[self.edges[:-1] + (first == 34)] if self.has_quotes else first

    def starting_with(self, text: str) -> NDArray[np.int64]:
        """Return the rows that start so."""
        rows = np.flatnonzero(np.diff(self.edges) > len(text.encode()))
        for place, byte in enumerate(text.encode()):
            rows = rows[self._bytes[self.edges[rows] + place] == byte]
        return rows
