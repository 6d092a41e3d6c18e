"""From the lines of a text to its table."""

import contextlib
import re
from collections.abc import Sequence

import numpy as np

from pymc_hsmm.columns.names import plain
from pymc_hsmm.columns.table import Notes, Table
from pymc_hsmm.errors import InputError
from pymc_hsmm.readers.aligned import glued
from pymc_hsmm.readers.body import body_of, probe
from pymc_hsmm.readers.choice import Candidate, choose, count_found
from pymc_hsmm.readers.decoding import to_utf8
from pymc_hsmm.readers.layout import DELIMITERS, Layout, NoHeaderError, find_layout
from pymc_hsmm.readers.lines import BLANKS, Lines
from pymc_hsmm.readers.records import tabulate
from pymc_hsmm.readers.sections import Section, find_sections

_QUICKLY_SEARCHED = 20_000  # lines that do not begin with a digit, in a search for sections
_OTHER_FORMATS = {
    rb"\xd0\xcf\x11\xe0": "an old or encrypted Excel workbook",
    rb"%PDF": "a PDF",
    rb"SQLite format": "a database",
    rb'"TOB\d"': "a logger's binary table",
    rb"(?i)\s*<(\?xml|!doctype|html)": "a web page or XML",
    rb'\s*(\[\s*)?\{\s*"': "JSON",
}


def _without_wrapping(data: bytes) -> bytes:
    """Undo the quotes that a spreadsheet puts round whole lines that it took for one cell."""
    wrapped = rb'"((?:[^"\n]|"")*[,;\t](?:[^"\n]|"")*)"'
    head = data[:5000].split(b"\n")[:-1]
    if len(head) < 2 or not all(re.fullmatch(wrapped, line) for line in head if line):
        return data
    lines = (line[1:-1] if line[:1] == line[-1:] == b'"' else line for line in data.split(b"\n"))
    return b"\n".join(lines).replace(b'""', b'"')


def _with_whole_times(lines: Lines, layout: Layout, wanted: Sequence[str]) -> tuple[Lines, Layout]:
    """If only the times hold spaces, close those, so that pandas can parse the lines."""
    closed = Lines(glued(lines.data if lines.ended else lines.data[:-1]), Notes())
    with contextlib.suppress(ValueError):
        own = find_layout(closed, wanted, Notes(), BLANKS)
        if (own.names, own.first) == (layout.names, layout.first) and not own.spaced:
            return closed, own
    return lines, layout


def _one_table(lines: Lines, wanted: Sequence[str], notes: Notes, delimiter: str | None) -> Table:
    try:
        layout = find_layout(lines, wanted, notes, delimiter)
    except NoHeaderError:
        if wanted:
            raise
        layout = find_layout(lines, wanted := ["column1"], notes, delimiter)
        notes.warn("The file has no header row, so its columns are column1, column2 and so on.")
    if layout.spaced and len(lines) == lines.numbers[-1]:
        lines, layout = _with_whole_times(lines, layout, wanted)
    return tabulate(lines, layout, notes)


def _section(
    sections: list[Section], wanted: Sequence[str], sheet: str | None, notes: Notes
) -> Section:
    """Choose a section, which is known by its title, or else by its number from 1."""
    titles = [x.title for x in sections]
    named = {
        x.title if x.title and titles.count(x.title) == 1 else str(number): x
        for number, x in enumerate(sections, 1)
    }
    if sheet is None:
        candidates = [Candidate(name, x.names, x.end - x.values) for name, x in named.items()]
        return named[choose(candidates, wanted, "report", "section", notes)]
    for number, (name, section) in enumerate(named.items(), 1):
        if plain(sheet) in (plain(name), str(number)):
            notes.add(f"Read section {name!r} of the report.")
            return section
    raise ValueError(f"The report has no section {sheet!r}; its sections are {list(named)[:10]}.")


def table_in(
    lines: Lines, wanted: Sequence[str], sheet: str | None, notes: Notes, delimiter: str | None
) -> Table:
    """Return the table of a text: the whole of it if that will do, or else one of its sections."""
    table, failure = None, None
    try:
        table = _one_table(lines, wanted, own := notes.copy(), delimiter)
    except ValueError as error:
        failure = error
    found = -1 if table is None else count_found(wanted, table.sample.columns)
    if table is not None and sheet is None and found == len(set(wanted)):
        below = lines.numbers > min(table.sample.index, default=0)
        n_wordy = np.count_nonzero(below & (lines.initials() - np.uint8(48) > 9))
        if n_wordy == 0 or (table.is_unbroken and n_wordy > _QUICKLY_SEARCHED):
            return table
    texts = probe(lines)
    mark = delimiter or max(DELIMITERS, key=lambda x: body_of(texts, x)[1])
    sections = find_sections(lines, mark, by_title=sheet is not None)
    is_better = any(count_found(wanted, x.names) > found for x in sections)
    if table is not None and len(table.sample):
        is_better |= any(
            lines.numbers[x.first] > table.sample.index[0] and x.title for x in sections
        )
    if len(sections) < 2 or not (is_better or sheet):
        if table is None:
            raise failure or ValueError("The file has no table.")
        titles = [x.title for x in find_sections(lines, mark, by_title=True)]
        if len({re.sub(r"\d", "", title) for title in titles} - {""}) < 2:  # or numbered pages
            return table
        table.notes.warn(
            f"Joined the sections {titles[:10]}, which have the same columns. To read one, name it "
            "in `sheet`."
        )
        return table._replace(sections=titles)
    if failure and sheet is None and not any(x.title for x in sections):
        # Without titles these may be stretches of one record, and none must be lost unnoticed.
        number = 1 + max(range(len(sections)), key=lambda i: sections[i].end - sections[i].values)
        if sum(count_found(wanted, x.names) == len(set(wanted)) for x in sections) != 1:
            raise InputError(
                f"{failure} To read one of its {len(sections)} tables, give its number in `sheet`.",
                {"sheet": str(number)},
                f"table {number}, the longest, is enough",
            )
    section = _section(sections, wanted, sheet, own := notes.copy())
    table = _one_table(lines.between(section.first, section.end), wanted, own, delimiter)
    return table._replace(
        preamble=[*map(lines.__getitem__, range(sections[0].first)), *table.preamble]
    )


def text_table(
    raw: bytes, wanted: Sequence[str], encoding: str | None, sheet: str | None, notes: Notes
) -> Table:
    """Return the table in the bytes of a text file."""
    for start, name in _OTHER_FORMATS.items():
        if re.match(start, raw[:200]):
            raise ValueError(f"The file is {name}. Save it as xlsx or CSV.")
    data, encoding = to_utf8(raw, encoding, wanted, notes)
    if not re.search(rb"\S", data):
        raise ValueError("The file is empty.")
    declared = re.match(rb'"?sep=([\t -!#-~])"?[,;\t]*(?=\n)', data)
    lines = Lines(data[declared.end() :] if declared else _without_wrapping(data), notes)
    table = table_in(lines, wanted, sheet, notes, declared[1].decode() if declared else None)
    cut = (
        "spaces between cells"
        if table.delimiter == BLANKS
        else f"the delimiter {table.delimiter!r}"
    )
    cut = cut if len(table.sample.columns) > 1 else "one column"
    table.notes.lines.insert(len(notes.lines), f"Read as {encoding} text with {cut}.")
    return table
