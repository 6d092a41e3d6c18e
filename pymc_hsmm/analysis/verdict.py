"""What one check answers."""

from collections.abc import Sequence
from typing import NamedTuple


class Verdict(NamedTuple):
    """`passed` is None if the check does not apply, or could not judge."""

    passed: bool | None
    text: str
    remedy: str = ""


def listed(words: Sequence[str], last: str = "and") -> str:
    """Join words as in a sentence."""
    return f" {last} ".join(filter(None, [", ".join(words[:-1]), *words[-1:]]))
