"""The layout of a text table: its delimiter, its header row and what each column holds."""

import re
from collections.abc import Sequence
from itertools import groupby
from typing import NamedTuple

from pymc_hsmm.columns.names import plain
from pymc_hsmm.columns.table import Notes
from pymc_hsmm.columns.vocabulary import MARKERS, RULE, is_unit, kind_of, names_time
from pymc_hsmm.limits import MAX_COLUMNS, MAX_PREAMBLE, require_within
from pymc_hsmm.readers import aligned
from pymc_hsmm.readers.body import Body, body_of, is_comment, probe
from pymc_hsmm.readers.lines import BLANKS, Lines, split

DELIMITERS = "\t;|," + BLANKS
_ONE_COLUMN = "\x1f"  # a delimiter that no text holds


class NoHeaderError(ValueError):
    """No line names the columns."""


class Layout(NamedTuple):
    """`header` is the row of the names and `first` that of the first reading, counted from 0.

    `spans` say where each column stands, if the text is aligned, and `spaced` that cells hold
    spaces though spaces part them.
    """

    body: Body
    names: list[str]
    units: list[str]
    header: int
    first: int
    spans: list[aligned.Span] | None
    spaced: bool = False


def _anchor(lines: Lines, body: Body) -> int:
    """Return a row, among the first readings, that the header must lie above."""
    commented = 2 * sum(map(is_comment, body.texts)) > len(body.texts)
    marks: list[tuple[int, bool]] = []
    streak = 0
    for row in range(min(len(lines), MAX_PREAMBLE + 100)):
        text = lines[row]
        if text.strip(body.delimiter + " ") and (commented or not is_comment(text)):
            cells = split(text, body.delimiter)
            marks.append((row, body.fits(cells) and not body.lacks_much(cells)))
            streak = streak + 1 if marks[-1][1] else 0
            if streak > (20 if "time" in body.kinds else 200):
                break
    runs = [[row for row, _ in run] for fits, run in groupby(marks, lambda x: x[1]) if fits]
    if not runs:
        require_within(len(lines), MAX_PREAMBLE, "lines above its data")
        return len(lines)
    longest = max(map(len, runs))
    least = max(min(3, longest), 0 if "time" in body.kinds else longest // 4)
    run = next(run for run in runs if len(run) >= least)
    require_within(run[0], MAX_PREAMBLE, "lines above its data")
    return run[0] + (not {"time", "number"} & set(body.kinds))


def _header_cells(text: str, body: Body, wanted: set[str]) -> list[str]:
    """Split a line as a header: names may hold the delimiter, and follow a comment mark."""
    if body.delimiter == BLANKS:
        return [name for name, _ in aligned.names_in(text, body.texts, body.width)]
    cells = split(text, body.delimiter)
    if len(cells) > body.width and body.delimiter == "," and '"' not in text:
        tight = re.split(r",(?! )", text)
        cells = [x.strip() for x in tight] if len(tight) == body.width else cells
    if is_comment(text) and plain(cells[0]) not in wanted:
        bare = cells[0].lstrip("#%/ ")
        mark_alone = not bare and len(cells) == body.width + 1 and body.delimiter == "\t"
        cells = cells[1:] if mark_alone else [bare or "#", *cells[1:]]
    return [" ".join(cell.split()) for cell in cells]


def _unit_share(cells: list[str]) -> float:
    filled = [cell for cell in cells if cell]
    return sum(map(is_unit, filled)) / max(len(filled), 1)


def _is_title(cells: list[str]) -> bool:
    """Tell whether a line is a rule, a title or a setting with its value."""
    alone = not any(cells[1:]) and (" " in cells[0] or bool(RULE.search(cells[0])))
    return alone or cells[0].endswith((":", "="))


def _merit(cells: list[str], comment: bool, body: Body, wanted: set[str]) -> float | None:
    """Say how much these cells look like the names of the columns; None if they cannot be."""
    kinds = list(map(kind_of, cells))
    used = max((j + 1 for j, share in enumerate(body.filled) if share), default=1)
    if body.delimiter == BLANKS and len(cells) > 1 and aligned.are_phrases(body.texts, len(cells)):
        used = len(cells)
    matches = len(wanted & set(map(plain, cells))) / max(len(wanted), 1)
    named = "word" in kinds or (not cells[0] and "time" in body.kinds[:1] and any(cells))
    if not named or cells[0] in ("TOA5", "TOACI1") or len(cells) < max(used / 2, min(used - 1, 2)):
        return None
    if "time" in body.kinds and body.fits(cells):
        return None
    if not matches and sum(map(bool, cells)) < used and _is_title(cells):
        return None
    surplus = len([cell for cell in cells[body.width :] if cell])
    if comment and not matches and (len(cells) < used or surplus or "number" in kinds):
        return None
    worth = {"": 0.0, "time": 0.0, "number": 0.5, "word": 1.0}
    distinct = dict(zip(cells[: body.width], kinds, strict=False))
    coverage = (sum(worth[x] for x in distinct.values()) + 3 * kinds[:used].count("word")) / used
    return (
        4 * matches
        + min(coverage, 4)
        + any(names_time(cell) and not cell.endswith(":") for cell in cells)
        - 2 * _unit_share(cells)
        - 0.5 * comment
        - 2 * ("number" in body.kinds and body.fits(cells))
        - (not used <= len(cells) <= body.width + 1)
        - cells[0].endswith((":", "="))
    )


def _header_row(lines: Lines, body: Body, anchor: int, wanted: set[str]) -> int | None:
    merits: dict[int, float] = {}
    distance = 0.0
    for row in reversed(range(anchor)):
        text = lines[row]
        if not text.strip(body.delimiter + " "):
            continue
        cells = _header_cells(text, body, wanted)
        comment = is_comment(text) and not re.match("#[,;]", text)  # a column may be called #
        if cells and (merit := _merit(cells, comment, body, wanted)) is not None:
            merits[row] = merit - distance
            distance = min(distance + 0.4 * (_unit_share(cells) < 0.5), 1.2)
    best = max(merits, key=lambda row: (merits[row], -row), default=None)
    return best and min(row for row in merits if lines[row] == lines[best])


def _is_units(cells: list[str], body: Body) -> bool:
    """Tell whether a line just under the header describes the columns, and is no reading."""
    kinds = list(map(kind_of, cells))
    words = [cell for cell, kind in zip(cells, kinds, strict=True) if kind == "word"]
    if not {"time", "number"} & set(body.kinds):
        return False
    if "time" in kinds:
        return False
    if "time" in body.kinds and cells == [str(j + 1) for j in range(len(cells))]:
        return True
    if words and all(re.fullmatch(r"[-=_ ]{3,}", word) for word in words):
        return "number" not in kinds
    if all(MARKERS.fullmatch(word) and word not in ("m", "mm") for word in words):
        return False
    if "time" in body.kinds and body.kinds.index("time") < len(cells):
        time = cells[body.kinds.index("time")]
        if time and not re.search(r"\d", time):
            return True
    numbers = [cell for cell, kind in zip(cells, kinds, strict=True) if kind == "number"]
    misplaced = any(
        kind == "word" and usual != "word" for kind, usual in zip(kinds, body.kinds, strict=False)
    )
    return not numbers or (misplaced and all(map(is_unit, numbers)) and any(map(is_unit, words)))


def _has_row_names(names: list[str], body: Body) -> bool:
    """Tell whether a header that is one short lacks the first name, as R writes it."""
    labels = [row[0] for row in body.rows]
    if len(set(labels)) < len(labels):
        return False
    if "time" in body.kinds and (timely := [j for j, x in enumerate(names) if names_time(x)]):
        return timely[0] + 1 == body.kinds.index("time")
    if all(text.startswith('"') for text in body.texts):
        return True
    counts = all(map(str.isdecimal, labels)) and sorted(labels, key=int) == labels
    return len(names) > 1 and (counts or body.kinds[0] != "number") and not _commas_split(body)


def _commas_split(body: Body) -> bool:
    """Tell whether decimal commas may have been taken for delimiters."""
    return body.delimiter == "," and any(
        all(
            re.fullmatch(r"-?\d*", row[j]) and re.fullmatch(r"\d*(\.\d+)?", row[j + 1])
            for row in body.rows
        )
        and body.kinds[j] == body.kinds[j + 1] == "number"
        and any(row[j] != row[0] or j == body.width - 2 for row in body.rows)
        for j in range(body.width - 1)
    )


def _widened(names: list[str], body: Body, number: int, notes: Notes) -> list[str]:
    """Give the header a place for each column of the readings."""
    if not any(body.filled[len(names) :]):
        return names + [""] * (body.width - len(names))
    if len(names) == body.width - 1 and _has_row_names(names, body):
        notes.add("The header is one short: took the first column for row names.")
        return ["", *names]
    stray_time = any(
        kind == "time" and not names_time(name)
        for name, kind in zip(names[1:], body.kinds[1:], strict=False)
    )
    if len(names) == 1 or stray_time or body.delimiter == BLANKS or _commas_split(body):
        hint = (
            "If numbers or times hold commas, quote them or separate the columns by semicolons."
            if body.delimiter == ","
            else "Give each column one name."
        )
        error = NoHeaderError if len(names) == 1 else ValueError
        raise error(
            f"The lines of readings have {body.width} cells, but the header at line {number} has "
            f"{len(names)}. {hint}"
        )
    notes.warn(f"The header at line {number} is short: took it to name the first columns.")
    return names + [""] * (body.width - len(names))


def _stacked(lines: Lines, body: Body, anchor: int) -> Layout | None:
    """Read pandas's header of several levels: a line for each, then one that names the index."""
    if body.delimiter == BLANKS or not 2 < anchor < len(lines):
        return None
    index = split(lines[anchor - 1], body.delimiter)
    n = sum(map(bool, index))
    if len(index) != body.width or not 0 < n < body.width or any(index[n:]):
        return None
    if {*map(kind_of, index[:n])} != {"word"} or is_comment(lines[anchor - 1]):
        return None
    levels: list[list[str]] = []
    for row in reversed(range(max(anchor - 5, 0), anchor - 1)):
        cells = split(lines[row], body.delimiter)
        if len(cells) != body.width or not cells[n]:
            break
        for j in range(n + 1, len(cells)):  # a workbook merges equal cells
            cells[j] = cells[j] or cells[j - 1]
        levels.insert(0, cells[n:])
        top = cells
    if len(levels) < 2 or any(top[:n]):
        return None
    names = levels[0]
    if len(set(names)) < len(names):
        names = [f"{name} ({', '.join(rest)})" for name, *rest in zip(*levels, strict=True)]
    body = body_of(probe(lines, anchor), body.delimiter)[0]
    return Layout(body, index[:n] + names, [], anchor - 1 - len(levels), anchor, None)


def _layout(lines: Lines, body: Body, wanted: set[str], notes: Notes) -> Layout:
    anchor = _anchor(lines, body)
    if (stacked := _stacked(lines, body, anchor)) is not None:
        return stacked
    header = _header_row(lines, body, anchor, wanted)
    if header is None:
        if not any(re.fullmatch(r"column\d+", name) for name in wanted):
            raise NoHeaderError(
                "The file has no header row. Add a line of column names above the data, or ask "
                "for columns by their place, as in column3."
            )
        used = aligned.data_spans(body.texts) if body.delimiter == BLANKS else []
        fitting = used if len(used) == body.width else None
        return Layout(body, [""] * body.width, [], anchor - 1, anchor, fitting)
    names = _header_cells(lines[header], body, wanted)
    require_within(len(names), MAX_COLUMNS, "columns")
    above = (split(lines[row], body.delimiter) for row in range(header))
    alike = sum(len(x) == body.width and list(map(kind_of, x)) == body.kinds for x in above)
    if alike > 2:
        notes.warn(
            f"Took line {lines.numbers[header]} for the header, though {alike} lines above it look "
            "like readings. They are left out."
        )
    first = header + 1
    units: list[str] = []
    for row in range(header + 1, min(header + 9, len(lines))):
        cells = split(lines[row], body.delimiter)
        if _is_units(cells, body):
            first = row + 1
            units = units or cells
        elif any(cells):
            break
    spans, spaced = None, False
    if first < len(lines) and (below := probe(lines, first)):
        body = body_of(below, body.delimiter)[0]  # now without the preamble
        names = _header_cells(lines[header], body, wanted)
    if body.delimiter == BLANKS:
        spans = aligned.column_spans(lines[header], body.texts, body.width)
        width = len(names) + (not spans and aligned.glues(body.texts, len(names) + 1))
        spaced = aligned.holds_spaces(body.texts, width, spans)
        if spaced or (spans and len(names) != body.width):
            rows = [aligned.cells_of(text, width, spans) for text in body.texts]
            if found := ["\t".join(row) for row in rows if row]:
                body = body_of(found, "\t")[0]._replace(delimiter=BLANKS, texts=body.texts)
    widened = _widened(names, body, lines.numbers[header], notes)
    units = units if len(units) >= len(widened) else []
    return Layout(body, widened, units, header, first, spans if widened == names else None, spaced)


def _tabs_only_align(layout: Layout) -> bool:
    """Tell whether there are as many names as columns, but after other numbers of tabs."""
    named = [j for j, name in enumerate(layout.names) if name]
    used = [j for j, share in enumerate(layout.body.filled) if share]
    return (
        layout.body.delimiter == "\t"
        and len(named) == len(used)
        and named[:1] == used[:1]
        and named != used
    )


def find_layout(
    lines: Lines, wanted: Sequence[str], notes: Notes, delimiter: str | None = None
) -> Layout:
    """Find the table in a text. `wanted` names help to tell the header from other lines."""
    texts = probe(lines)
    names = {plain(name) for name in wanted}
    if delimiter is not None:
        return _layout(lines, body_of(texts, delimiter)[0], names, notes)
    present = [x for x in DELIMITERS if x == BLANKS or any(x in text for text in texts)]
    bodies = [body_of(texts, x) for x in present]
    single, single_merit = body_of(texts, _ONE_COLUMN)
    least = max(single_merit, *(merit for _, merit in bodies)) / 2
    failures = []
    for body, merit in bodies:
        words = body.delimiter == BLANKS and merit < 1  # more likely one column of labels
        if body.width > 1 and merit > 0 and merit >= least and not words:
            try:
                layout = _layout(lines, body, names, own := notes.copy())
                if _tabs_only_align(layout):
                    layout = _layout(lines, bodies[-1][0], names, own := notes.copy())
            except ValueError as error:
                failures.append(error)
            else:
                notes.lines, notes.doubts = own.lines, own.doubts
                return layout
    # The delimiter may have been a mark within the numbers of a single column.
    is_single = single_merit >= max(least, 1) and not re.search(
        r",\d\d?,\d\d?(,|$)", single.texts[-1]
    )
    if failures and not (isinstance(failures[0], NoHeaderError) and is_single):
        raise failures[0]
    return _layout(lines, single, names, notes)
