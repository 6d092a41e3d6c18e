"""From cells to numbers or labels."""

import re
from collections.abc import Collection, Iterable, Mapping, Sequence
from typing import Literal

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from pymc_hsmm.columns.table import ColumnRequest, Table, quoted
from pymc_hsmm.columns.vocabulary import MARKERS, MISSING, kind_of, unwrapped
from pymc_hsmm.errors import InputError

# A column must hold numbers; may hold labels, but no stray words; or is merely passed on.
Role = Literal["numbers", "asked", "other"]

TRUTH = {"true": 1.0, "false": 0.0, "t": 1.0, "f": 0.0, "yes": 1.0, "no": 0.0}
_COMMON = ["NA", "NaN", "nan", "NAN", "N/A", "#N/A", "null", "NULL"]
_PLAIN = {x: re.compile(rf"[-+]?(\d+[{x}]?\d*|[{x}]\d+)([eE][-+]?\d+)?", re.ASCII) for x in ".,"}
_GROUPED = {
    mark: re.compile(
        rf"[-+]?[1-9]\d{{0,2}}([{group}]\d\d)*([{group}]\d{{3}})+([{mark}]\d*)?", re.ASCII
    )
    for mark, group in (".,", ",.")
}
_SPACED = re.compile("(?<=\\d)[ \u00a0\u202f'\u2019](?=\\d{3}(?!\\d))")
_TYPOGRAPHY = {0x2212: "-"} | {code: chr(code - 0xFEE0) for code in range(0xFF0B, 0xFF1A)}
# Negative as accountants write it, or with Fortran's exponent.
_ODD_NUMBER = re.compile(r"\(([\d.,]+)\)|([\d.,]+)-|([-+]?[\d.]+)[dD]([-+]\d+)")
_PAST_A_LIMIT = re.compile(r"([<>≤≥])=? ?(.+)")
_UNDETECTED = re.compile(r"(?i)n\.?d\.?|bdl|<? ?b?(lo[dq]|m?dl)")
_TRACE = re.compile(r"(?i)t|tr\.?|trace")
_MOST_MARKS = 10  # a column with more different words is not numbers with a few marks
_SUFFIX = re.compile(r"(.*\d) ?([%°]\w?|(?<= )[^\W\d][\w/°%]{0,7})")


def _meanings(text: str) -> dict[str, float]:
    """Return the number that a cell is under each decimal mark that it allows."""
    if text.isascii() and text.isdigit():
        return dict.fromkeys(".,", float(text))
    text = _SPACED.sub("", text.translate(_TYPOGRAPHY))
    if odd := _ODD_NUMBER.fullmatch(text):
        text = f"{odd[3]}e{odd[4]}" if odd[3] else f"-{odd[1] or odd[2]}"
    found = {}
    for mark, group in (".,", ",."):
        if _PLAIN[mark].fullmatch(text) or _GROUPED[mark].fullmatch(text):
            found[mark] = float(text.replace(group, "").replace(mark, "."))
    return found


def _marks(meanings: Iterable[dict[str, float]]) -> set[str]:
    """Return the marks that some number uses in a way that only a decimal mark can be used."""
    return {next(iter(found)) for found in meanings if len(found) == 1}


def distinct(cells: pd.Series) -> tuple[NDArray[np.intp], list[str]]:
    """Return each cell's place in a list of the trimmed texts. The last of them is ""."""
    codes, values = pd.factorize(cells)
    return codes, [*(unwrapped(str(value)) for value in values.tolist()), ""]


def _labels(cells: pd.Series, codes: NDArray[np.intp], texts: Sequence[str | None]) -> pd.Series:
    values = np.array([text or np.nan for text in texts], dtype=object)
    return pd.Series(values[codes], cells.index, object)


def key_labels(cells: pd.Series) -> pd.Series:
    """Return the labels of series: numbers if all are such, and stay apart as such."""
    codes, texts = distinct(cells)
    given = set(texts) - {""}
    numeric = all(_PLAIN["."].fullmatch(text) for text in given)
    if numeric and len(set(map(float, given))) == len(given):
        return pd.Series(np.array([float(text or "nan") for text in texts])[codes], cells.index)
    return _labels(cells, codes, texts)  # a site may well be called NA


def _mark_key(text: str) -> str:
    return "".join(text.split()).casefold()


def _is_read_unasked(mark: str) -> bool:
    """Tell whether pandas would make a number or NaN of a mark before it could be replaced."""
    return bool(_meanings(mark) or MARKERS.fullmatch(mark)) or mark.casefold() in MISSING


def _not_numbers(name: str, words: list[str], where: str, numbers: list[float]) -> InputError:
    """Explain the words in a column of numbers, of which the first is at `where`."""
    text = f"Column {name!r} holds {where}, which is not a number."
    if len(words) > 1:
        text += (
            f" Nor is {' or '.join(map(quoted, words[1:5]))}{', among others' * (len(words) > 5)}."
        )
    values: dict[str, float] = {}
    limits: dict[bool, list[float]] = {False: [], True: []}  # lower ones, and upper ones
    for word in words:
        if (past := _PAST_A_LIMIT.fullmatch(word)) and (found := _meanings(past[2])):
            values[word] = next(iter(found.values()))
            limits[past[1] in ">≥"].append(values[word])
        elif _UNDETECTED.fullmatch(word):
            values[word] = min((x for x in numbers if x > 0), default=0.0)
            limits[False].append(values[word])
        elif _TRACE.fullmatch(word):
            values[word] = 0.0
    remedy: dict[str, object] = {"mark_values": {name: values}} if values else {}
    assumed = [f"{quoted(word)} counts as {value:g}" for word, value in values.items()][:5]
    if any(limits.values()):
        text += (
            " If it lies past a detection limit, it is not missing: give it the limit's value in "
            "`mark_values`, and for a response declare that limit with `censored`."
        )
        low, high = max(limits[False], default=None), min(limits[True], default=None)
        remedy["censored"] = {name: (low, high)}
    elif values:
        text += " If it marks a trace, it is not missing: give it a value in `mark_values`."
    if others := [word for word in words if word not in values]:
        which = quoted(others[0]) if values else "it"
        text += f" If {which} marks a missing value, list it in `na_values`."
        remedy["na_values"] = {name: others}
        assumed.append(f"{' and '.join(map(quoted, others))} can be taken as missing")
    if not numbers or len(others) > _MOST_MARKS:
        return InputError(text)
    return InputError(text, remedy, f"in {name!r}, {', '.join(assumed)}")


class NumberReader:
    """Reads columns with the decimal mark that they, or else the rest of the file, show.

    For each column, `missing` lists the user's marks of a missing value, and `valued` gives the
    numbers that other marks stand for.
    """

    def __init__(
        self,
        table: Table,
        decimal: str | None,
        missing: Mapping[str, Sequence[object]],
        valued: Mapping[str, Mapping[str, float]],
    ):
        self.table, self.decimal, self.missing, self.valued = table, decimal, missing, valued
        cells = pd.unique(table.sample.to_numpy().ravel())[:20_000]
        self.marks = _marks(_meanings(unwrapped(x)) for x in cells if "." in x or "," in x)

    def _declared(self, name: str) -> set[str]:
        return MISSING | {str(x).strip().casefold() for x in self.missing.get(name, ())}

    def request(self, names: Sequence[str], as_text: Collection[str]) -> ColumnRequest:
        """Leave to pandas the columns whose sample holds plain numbers and nothing doubtful."""
        mark = self.decimal or ("," if self.marks == {","} else ".")
        unsure = not self.decimal and len(self.marks) != 1 and self.table.delimiter == ";"
        numbers: dict[str, list[str]] = {}
        longest = 0
        for name in names:
            cells = set(self.table.sample[name])
            words = {x for x in cells if not _PLAIN[mark].fullmatch(x)}
            markers = {x for x in words if x.casefold() not in self._declared(name)}
            if set(map(kind_of, cells)) - {""} == {"time"}:
                numbers[name] = []  # it stays text, by a quicker route than if we insisted
                continue
            if name in as_text or (unsure and any("." in x for x in cells)):
                continue
            if any(_is_read_unasked(mark) for mark in self.valued.get(name, ())):
                continue
            if not markers or (cells - words and all(map(MARKERS.fullmatch, markers))):
                self._note_markers(name, markers)
                given = [x for x in self.missing.get(name, ()) if not _meanings(str(x))]
                numbers[name] = [*words, *_COMMON, *map(str, given)]
                longest = max(longest, *map(len, cells - words), 0)
        if mark == "," and any(numbers.values()):
            self.table.notes.add("Took the comma for the decimal mark.")
        return ColumnRequest(names, numbers, mark, longest > 16)

    def _note_markers(self, name: str, markers: Collection[str]) -> None:
        for marker in sorted(markers)[:5]:
            self.table.notes.add(f"Took {quoted(marker)} in column {name!r} as missing.")

    def _mark(self, name: str, meanings: list[dict[str, float]], where: str) -> str:
        """Return the mark that settles a number like 1,234."""
        marks = _marks(meanings) or self.marks
        if self.decimal or len(marks) == 1:
            return self.decimal or next(iter(marks))
        dotted = all(abs(x["."]) <= abs(x[","]) for x in meanings if len(x) == 2)
        if dotted and "," not in _marks(meanings):
            return "."
        if self.table.delimiter == ";" and not marks:
            self.table.notes.add("Took the comma for the decimal mark.")
            return ","
        raise InputError(
            f"In column {name!r}, the mark in {where} could set off decimals or thousands. Set "
            "`decimal` to ',' or '.'.",
            {"decimal": "."},
            "the decimal mark is a point, and commas set off thousands",
        )

    def _without_unit(self, name: str, texts: list[str]) -> list[str]:
        """Take off a unit that every cell carries."""
        first = _SUFFIX.fullmatch(next(filter(None, texts), "")[:64])
        if first is None or not _meanings(first[1]):
            return texts
        bare = [text.removesuffix(first[2]).rstrip() for text in texts]
        if not all(x != text and _meanings(x) for x, text in zip(bare, texts, strict=True) if text):
            return texts
        self.table.notes.add(f"Took the unit {first[2]!r} off the numbers in column {name!r}.")
        return bare

    def _given_values(
        self, name: str, codes: NDArray[np.intp], texts: list[str]
    ) -> dict[int, float]:
        """Return the user's numbers for those of the texts that are marks, by their places."""
        values = {_mark_key(mark): value for mark, value in self.valued.get(name, {}).items()}
        if not values:
            return {}
        found = {i: values[key] for i, x in enumerate(texts) if (key := _mark_key(x)) in values}
        for code, value in found.items():
            self.table.notes.add(
                f"Took {quoted(texts[code])} in column {name!r} as {value:g}, "
                f"{np.count_nonzero(codes == code):,} time(s)."
            )
        return found

    def _from_text(self, name: str, cells: pd.Series, role: Role) -> pd.Series:
        codes, texts = distinct(cells)
        declared = self._declared(name)
        given = self._given_values(name, codes, texts)
        texts = ["" if x.casefold() in declared or i in given else x for i, x in enumerate(texts)]
        texts = self._without_unit(name, texts)
        meanings = [_meanings(text) for text in texts]
        for code, value in given.items():
            meanings[code] = dict.fromkeys(".,", value)

        def where(code: int) -> str:
            return f"{quoted(texts[code])} at line {cells.index[(codes == code).argmax()]}"

        n_numbers = sum(map(bool, meanings))
        words = [i for i, text in enumerate(texts) if text and not meanings[i]]
        if words and not n_numbers and role != "numbers":
            return _labels(cells, codes, texts)
        if words and not n_numbers and all(texts[i].casefold() in TRUTH for i in words):
            return pd.Series(
                np.array([TRUTH.get(x.casefold(), np.nan) for x in texts])[codes], cells.index
            )
        if strays := [i for i in words if not MARKERS.fullmatch(texts[i])]:
            counts = np.bincount(codes % len(texts), minlength=len(texts))
            fractions = any(x % 1 for found in meanings for x in found.values())
            mostly = counts[list(map(bool, meanings))].sum() > counts[words].sum()
            numeric = mostly or n_numbers > 2 * len(strays) or (fractions and len(strays) < 4)
            if role == "numbers" or numeric:
                numbers = [next(iter(found.values())) for found in meanings if found]
                error = _not_numbers(name, [texts[i] for i in strays], where(strays[0]), numbers)
                if role != "other":
                    raise error
                self.table.notes.add(f"{error} The column is left as text.")
            return _labels(cells, codes, texts)
        self._note_markers(name, {texts[i] for i in words})
        unclear = [i for i, x in enumerate(meanings) if len(x) == 2 and x["."] != x[","]]
        mark = self._mark(name, meanings, where(unclear[0])) if unclear else "."
        values = [x.get(mark, x.get("." if mark == "," else ",", np.nan)) for x in meanings]
        return pd.Series(np.array(values)[codes], cells.index)

    def __call__(self, name: str, cells: pd.Series, role: Role) -> pd.Series:
        """Return a column as floats, or as text if its role allows that and it is words."""
        if cells.dtype.kind in "fiub":
            numbers = pd.Series(cells.to_numpy(float, na_value=np.nan), cells.index)
        else:
            if pd.api.types.infer_dtype(cells).startswith("mixed"):  # pandas has parsed a part
                cells = cells.map(lambda x: f"{x:.17e}" if isinstance(x, float) else x, "ignore")
            numbers = self._from_text(name, cells, role)
        if numbers.dtype.kind != "f":
            return numbers
        absent = np.isinf(numbers.to_numpy())
        if absent.any():
            self._note_markers(name, ["inf"])
        for given in self.missing.get(name, ()):
            for value in list(_meanings(str(given).strip()).values())[:1]:
                close = 1e-7 if cells.dtype == "float32" else 1e-15
                absent |= np.isclose(numbers.to_numpy(), value, rtol=close, atol=0)
        return numbers.mask(absent) if absent.any() else numbers
