"""Compressed files and zip archives, unpacked no further than the limits."""

import bz2
import contextlib
import gzip
import io
import lzma
import re
import zipfile
import zlib
from collections.abc import Callable, Iterator
from typing import IO, Any

from pymc_hsmm.limits import MAX_BYTES, MAX_LINE, MAX_MEMBERS, require_within

ZIP, PARQUET, NETCDF = rb"PK\x03\x04", rb"PAR1", rb"\x89HDF|CDF[\x01\x02\x05]"
_PACKINGS: dict[bytes, Callable[[IO[bytes]], Any]] = {
    rb"\x1f\x8b": gzip.open,
    rb"BZh\d1AY": bz2.open,
    rb"\xfd7zXZ": lzma.open,
}
_DAMAGE = (
    OSError, EOFError, zlib.error, lzma.LZMAError, zipfile.BadZipFile, RuntimeError, UnicodeError,
)  # fmt: skip
_HEAD = 1 << 18  # bytes of a text that are enough to find its header


def _is_binary(start: bytes) -> bool:
    return any(re.match(signature, start) for signature in (ZIP, PARQUET, NETCDF, *_PACKINGS))


@contextlib.contextmanager
def _damage_explained() -> Iterator[None]:
    try:
        yield
    except _DAMAGE as error:
        raise ValueError(f"The file is damaged or cut short: {error}") from None


def _drained(stream: IO[bytes]) -> bytes:
    """Read to the end, but no further than the limits."""
    whole = io.BytesIO()
    head = b""
    while block := stream.read(4 * MAX_LINE + 8):
        head = head or block[:8]
        if not _is_binary(head) and b"\n" not in block and b"\r" not in block:
            require_within(
                len(block.rstrip(b"\0") if whole.tell() else block) // 4,
                MAX_LINE,
                "bytes",
                "A line",
            )
        whole.write(block)
        require_within(whole.tell(), MAX_BYTES, "bytes when unpacked")
    return whole.getvalue()


def decompressed(raw: bytes) -> bytes:
    """Undo gzip, bzip2 or xz. Anything else is returned as it is."""
    with _damage_explained():
        for start, unpack in _PACKINGS.items():
            if re.match(start, raw):
                with unpack(io.BytesIO(raw)) as stream:
                    raw = _drained(stream)
    return raw


class Archive:
    """A zip file. `sizes` has the unpacked size of each file in it, by name."""

    def __init__(self, raw: bytes) -> None:
        with _damage_explained():
            self._zip = zipfile.ZipFile(io.BytesIO(raw))
            files = [x for x in self._zip.infolist() if x.file_size]
            require_within(sum(x.file_size for x in files), MAX_BYTES, "bytes when unpacked")
            require_within(len(files), MAX_MEMBERS, "files in it")
            if any(x.header_offset < 0 for x in files):
                raise zipfile.BadZipFile("its list of files is wrong")
        self.sizes = {x.filename: x.file_size for x in files if "__MACOSX" not in x.filename}

    @property
    def is_workbook(self) -> bool:
        return any(name.startswith("xl/") for name in self.sizes)

    def read(self, name: str) -> bytes:
        """Return one of the files."""
        with _damage_explained(), self._zip.open(name) as member:
            return decompressed(_drained(member))

    def head(self, name: str) -> bytes | None:
        """Return the first lines of one of the files, or None if it is not plain text."""
        with _damage_explained(), self._zip.open(name) as member:
            start = member.read(_HEAD)
        return None if _is_binary(start) else start
