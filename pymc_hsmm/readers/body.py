"""What the lines of readings in a text table are like, judged from a sample of them."""

import re
from collections import Counter
from typing import NamedTuple

import numpy as np

from pymc_hsmm.columns.vocabulary import MARKERS, MISSING, Kind, kind_of
from pymc_hsmm.limits import MAX_COLUMNS, require_within
from pymc_hsmm.readers.lines import BLANKS, COMMENT, Lines, split

_WEIGHTS = {"": 0, "word": 0, "number": 1, "time": 4}
_PROBE = 500_000  # bytes that are looked at to tell the layout


class Body(NamedTuple):
    """What the lines of readings are like: some of them, and each column's usual kind."""

    delimiter: str
    texts: list[str]
    rows: list[list[str]]
    kinds: list[Kind]
    filled: list[float]

    @property
    def width(self) -> int:
        return len(self.kinds)

    def lacks_much(self, cells: list[str]) -> bool:
        """Tell whether a line ends before many columns that are usually filled."""
        return sum(share > 0.5 for share in self.filled[len(cells) :]) > self.width / 4

    def fits(self, cells: list[str]) -> bool:
        """Tell whether these cells look like a reading."""
        kinds = ["" if MARKERS.fullmatch(cell) else kind_of(cell) for cell in cells]
        pairs = list(zip(self.kinds, kinds, strict=False))
        times = [own for usual, own in pairs if usual == "time"]
        numbers = [own for usual, own in pairs if usual == "number" and own]
        if len(cells) < min(self.width, 2) or any(cells[self.width + 2 :]):
            return False
        if "time" in self.kinds:
            return "time" in times
        if "number" not in self.kinds:
            return len(cells) == self.width
        if self.lacks_much(cells):
            return False
        return numbers[:1] == ["number"] and 2 * numbers.count("number") > len(numbers)


def is_comment(line: str) -> bool:
    """Tell whether a line starts with a comment mark, which #N/A is not."""
    line = line.lstrip()
    return line.startswith(COMMENT) and re.split(r"[,;|\s]", line[:9])[0].casefold() not in MISSING


def probe(lines: Lines, first: int = 0) -> list[str]:
    """Return lines from all over the file; no comments, unless the readings look like those."""
    count = int(np.clip(_PROBE * len(lines) / len(lines.data), 10, 200))
    rows = np.unique(np.linspace(first, len(lines) - 1, count).astype(int))
    rows = np.union1d(rows, np.arange(max(len(lines) - 10, first), len(lines)))
    texts = [text for text in map(lines.__getitem__, rows) if text.strip()]
    bare = [text for text in texts if not is_comment(text)]
    labelled = sum(is_comment(text) and bool(re.search(r"[,;|\s]\d", text)) for text in texts[-4:])
    return bare if len(bare) > 1 and labelled < 3 else texts


def body_of(texts: list[str], delimiter: str) -> tuple[Body, float]:
    """Describe the commonest kind of line, and say how much of it this delimiter makes values."""
    rows = [split(text, delimiter) for text in texts]
    require_within(max(map(len, rows), default=0) * (delimiter != BLANKS), MAX_COLUMNS, "columns")
    kinds = [list(map(kind_of, row)) for row in rows]
    # Readings come last, and hold more values than a preamble does.
    weights = [sum(_WEIGHTS[x] for x in own) * (1 + i / len(rows)) for i, own in enumerate(kinds)]
    votes: dict[int, float] = {}
    for row, weight in zip(rows, weights, strict=True):
        votes[len(row)] = votes.get(len(row), 0) + weight + 1e-3
    width = max(votes, key=lambda n: (votes[n], n), default=1)
    require_within(width, MAX_COLUMNS, "columns")
    valued = [i for i, weight in enumerate(weights) if weight or not any(weights)]
    usual = [i for i in valued if len(rows[i]) == width]
    column_kinds: list[Kind] = []
    for j in range(width):
        seen: Counter[Kind] = Counter()
        for i in usual:
            if kinds[i][j] and not MARKERS.fullmatch(rows[i][j]):
                seen[kinds[i][j]] += round(10 * weights[i]) + 1
        column_kinds.append(seen.most_common(1)[0][0] if seen else "")
    filled = [sum(bool(rows[i][j]) for i in usual) / max(len(usual), 1) for j in range(width)]
    in_values = sum(
        len(cell)
        for i in usual
        for cell, kind in zip(rows[i], kinds[i], strict=True)
        if _WEIGHTS[kind]
    )
    body = Body(
        delimiter, [texts[i] for i in valued], [rows[i] for i in usual], column_kinds, filled
    )
    return body, in_values if any(weights) else 1e-3 * (2 * len(usual) > len(rows))
