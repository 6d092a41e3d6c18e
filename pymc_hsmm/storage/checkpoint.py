"""A checkpoint folder: numbered records, each of which adds to those before it.

A record is a zip file of `record.json` and NumPy arrays, so reading it runs no code. Its checksums
show whether it is torn. docs/reference/results.md describes the format.
"""

import io
import json
import zipfile
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from pymc_hsmm.errors import warn
from pymc_hsmm.interrupts import uninterrupted
from pymc_hsmm.limits import memory_at_hand
from pymc_hsmm.storage.folders import lock_of, write_whole

FORMAT = 2
RECORDS = "record-*.zip"

Record = dict[str, Any]  # JSON, with NumPy arrays among its values


def _packed(record: Record) -> bytes:
    def stored(array: np.ndarray) -> dict[str, str]:
        name = f"{len(archive.filelist)}.npy"
        with archive.open(name, "w", force_zip64=True) as file:
            np.lib.format.write_array(file, array, allow_pickle=False)
        return {"$array": name}

    buffer = io.BytesIO()
    with zipfile.ZipFile(buffer, "w", zipfile.ZIP_DEFLATED, compresslevel=1) as archive:
        archive.writestr("record.json", json.dumps(record, default=stored))
    return buffer.getvalue()


def _unpacked(path: Path) -> Record:
    def restored(entry: dict[str, Any]) -> Any:
        if "$array" not in entry:
            return entry
        content = io.BytesIO(archive.read(entry["$array"]))  # reading it whole checks its sum
        return np.lib.format.read_array(content, allow_pickle=False)

    with zipfile.ZipFile(path) as archive:
        if sum(member.file_size for member in archive.filelist) > memory_at_hand():
            raise MemoryError(f"{path} holds more than there is memory for.")
        return json.loads(archive.read("record.json"), object_hook=restored)


def first_difference(stored: Mapping[str, Any], own: Mapping[str, Any]) -> str | None:
    """Say in what the run that was stored differs from this one, if in anything.

    Both map the name of a setting to its value. A value that starts with "#" is a digest.
    """
    own = json.loads(json.dumps(own))
    for name in {**own, **stored}:
        then, now = stored.get(name), own.get(name)
        if then == now:
            continue
        if any(isinstance(x, str) and x.startswith("#") for x in (then, now)):
            return f"it differs in {name}"
        return f"{name} was {then!r}, and is now {now!r}"
    return None


class Checkpoint:
    """Holds the folder's lock while it is open. `records` are those found whole."""

    def __init__(self, folder: Path) -> None:
        self.folder, self.records, self.n_records = folder, list[Record](), 0
        self.failing = False

    def _path(self, number: int) -> Path:
        return self.folder / RECORDS.replace("*", f"{number:06}")

    def __enter__(self) -> "Checkpoint":
        if self.folder.exists() and not self.folder.is_dir():
            raise ValueError(f"`checkpoint` must name a folder, and {self.folder} is a file.")
        self.folder.mkdir(parents=True, exist_ok=True)
        self._lock = lock_of(self.folder)
        try:
            self._read()
        except BaseException:
            self._lock.release()
            raise
        return self

    def __exit__(self, *exception: Any) -> None:
        self._lock.release()

    def _read(self) -> None:
        while (path := self._path(self.n_records)).exists():
            try:
                record = _unpacked(path)
                number, version = record["number"], record["format"]
            except (PermissionError, MemoryError):
                raise
            except Exception:  # a torn zip file can fail in any way
                break
            if version != FORMAT:
                raise self.refusal(f"its format is {version!r}, and this release writes {FORMAT}")
            if number != self.n_records:
                break
            self.records.append(record)
            self.n_records += 1

    def refusal(self, cause: str) -> ValueError:
        return ValueError(
            f"The checkpoint in {self.folder} belongs to another run: {cause}. Restore that, or "
            "name another folder."
        )

    def drop_damaged(self) -> None:
        """Delete what follows the last whole record. Call this once the run is known for ours."""
        whole = {self._path(number) for number in range(self.n_records)}
        if damaged := [path for path in self.folder.glob(RECORDS) if path not in whole]:
            start = "the record before it" if whole else "the beginning"
            path = self._path(self.n_records)
            fault = "is damaged" if path.exists() else "is missing"
            warn(f"{path} {fault}, so sampling goes on from {start}.")
        for path in damaged:
            path.unlink()

    def append(self, record: Record) -> bool:
        """Add a record, and tell whether that worked. A full disk must not end the sampling."""
        try:
            uninterrupted(self._write)(record)
        except OSError as error:
            if not self.failing:
                warn(
                    f"The checkpoint in {self.folder} cannot be written ({error.strerror}). "
                    "Sampling goes on, and so do the attempts to write it."
                )
            self.failing = True
        else:
            self.failing = False
        return not self.failing

    def _write(self, record: Record) -> None:
        record = {"format": FORMAT, "number": self.n_records, **record}
        write_whole(self._path(self.n_records), _packed(record))
        self.n_records += 1
