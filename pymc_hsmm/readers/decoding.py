"""From the bytes of a text file, in any encoding, to UTF-8 with plain line ends."""

import codecs
import re
from collections.abc import Iterator, Sequence

import charset_normalizer

from pymc_hsmm.columns.names import plain
from pymc_hsmm.columns.table import Notes, at_lines

_BOMS = [
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
]
_CODE_PAGES = [
    "cp1252", "mac_roman", "cp850", "cp1250", "cp1251", "cp932", "gb18030", "cp949", "cp950",
    "cp1253", "cp1254", "cp1255", "cp1256", "cp1257", "cp866", "koi8_r", "iso8859_2", "latin-1",
]  # fmt: skip
_ASCII = bytes(range(128))
_UNIT_SIGNS = set("°µ²³±")


def _wide_encoding(raw: bytes) -> str | None:
    for bom, name in _BOMS:
        if raw.startswith(bom):
            return name
    even, odd = raw[0:400:2].count(0), raw[1:400:2].count(0)
    if abs(even - odd) > len(raw[:400]) / 4:
        return "utf-16-le" if odd > even else "utf-16-be"
    return None


def _code_pages(words: bytes) -> Iterator[str]:
    """Yield code pages, the likeliest for these words first."""
    if re.search(rb"[\x80-\xff]{4}|[\x81-\x83].[\x81-\x83]", words):  # no Latin script
        letters = re.findall(r"[^\W\d_a-zA-Z]{2,}", words.decode("cp1251", "replace"))
        if all(word[1:].islower() and re.fullmatch("[\u0410-\u0451]+", word) for word in letters):
            yield "cp1251"
        yield from (match.encoding for match in charset_normalizer.from_bytes(words))
    elif re.search(rb"\xa1[CF]\b", words):  # the degree sign of each
        yield "mac_roman"
    elif re.search(rb"\xf8[CF]\b", words):
        yield "cp850"
    yield from _CODE_PAGES


def _guess(raw: bytes, wanted: Sequence[str], notes: Notes) -> tuple[str, str]:
    """Decode what is not UTF-8. Code pages share their digits, so only words are at stake."""
    text = raw.decode("utf-8", "replace")
    broken = text.count("\ufffd")
    spelled = [plain(name) for name in wanted if not name.isascii()]
    named = all(name in plain(text[:200_000]) for name in spelled)
    if named and len(raw.translate(None, _ASCII)) > 3 * broken:
        notes.warn(f"{broken} byte(s) are not UTF-8. If words look garbled, set `encoding`.")
        return text, "utf-8"
    head = raw[:200_000].splitlines()
    words = b"\n".join([line for line in head if not line.isascii()][:200])
    names = list(dict.fromkeys(_code_pages(words)))
    fitting = [
        name
        for name in names
        if spelled and all(x in plain(words.decode(name, "replace")) for x in spelled)
    ]
    for name in [*fitting, *names]:
        try:
            text = raw.decode(name)
        except UnicodeDecodeError:
            continue
        break
    signs = {x for x in words.decode(name, "replace") if not x.isascii()}
    if name not in fitting and not (signs and signs <= _UNIT_SIGNS):
        notes.warn(f"Guessed that the text is in {name}. If words look garbled, set `encoding`.")
    return text, name


def _without_nul(data: bytes, notes: Notes) -> bytes:
    """Drop the NUL bytes that a power loss leaves, with the stump of a line before them."""
    data = re.sub(rb"(?<=[A-Za-z\x80-\xff])\0+(?=[,;\t\n\"])", b"", data)  # these only pad a word
    if b"\0" not in data:
        return data
    lines = data.split(b"\n")
    damaged = [i for i, line in enumerate(lines) if b"\0" in line]
    if len(damaged) > 2 + len(lines) / 20:
        raise ValueError(
            f"Line {damaged[0] + 1} holds a NUL byte, as do many others: the file is damaged, is "
            "not CSV, TSV, xlsx or Parquet, or needs `encoding`."
        )
    for i in damaged:
        lines[i] = lines[i].rpartition(b"\0")[2]
    notes.warn(f"Left out all up to the NUL bytes in {at_lines([i + 1 for i in damaged])}.")
    return b"\n".join(lines)


def to_utf8(
    raw: bytes, encoding: str | None, wanted: Sequence[str], notes: Notes
) -> tuple[bytes, str]:
    """Return the text, and the encoding that it had. `wanted` names help to tell that."""
    encoding = encoding or _wide_encoding(raw)
    if encoding is None and len(re.findall(rb"[\x01-\x08\x0e-\x19]", raw[:2000])) > 20:
        raise ValueError("The file is not text, xlsx or Parquet. Export it as CSV.")
    if encoding is None and raw.isascii():
        data, encoding = raw, "utf-8"
    else:
        try:
            text = raw.decode(encoding or "utf-8")
        except (UnicodeError, LookupError) as error:
            if encoding:
                cause = f"The file is not in {encoding} ({error}). Set `encoding`."
                raise ValueError(cause) from None
            text, encoding = _guess(raw, wanted, notes)
        data = text.replace("\ufeff", "").encode("utf-8", "replace")
    if b"\r" in data:
        data = data.replace(b"\r\r\n", b"\n").replace(b"\r\n", b"\n").replace(b"\r", b"\n")
    data = data.rstrip(b"\0\x1a")
    return _without_nul(data, notes) if b"\0" in data else data, encoding or "utf-8"
