"""Tables that spreadsheets will not evaluate."""

import re
from pathlib import Path
from typing import Any

import pandas as pd


def _inert(value: Any) -> Any:
    risky = isinstance(value, str) and re.match(r"\s*[=+\-@]|[\t\r]", value)
    return f"'{value}" if risky else value


def as_written(text: str) -> str:
    """Take the apostrophe that `write_csv` may have added off a cell."""
    return text[1:] if _inert(text[1:]) == text != text[1:] else text


def write_csv(table: pd.DataFrame, path: Path) -> None:
    """Write a table and its index. Text that looks like a formula gets a leading apostrophe."""
    table = table.rename(columns=_inert).reset_index(allow_duplicates=True)
    for i, dtype in enumerate(table.dtypes):
        if dtype.kind == "O":
            table.isetitem(i, table.iloc[:, i].astype(object).map(_inert))
    table.to_csv(path, index=False, encoding="utf-8-sig")  # Excel needs the mark to see UTF-8
