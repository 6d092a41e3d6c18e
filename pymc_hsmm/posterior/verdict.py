"""What one check answers."""

from collections.abc import Sequence
from typing import NamedTuple

PASSED, FAILED, NOT_JUDGED = "passed", "failed", "not judged"


class Verdict(NamedTuple):
    """`passed` is None if the check does not apply, or could not judge.

    `spread_only` marks regimes that are shown to differ in spread, and not in level, and
    `too_regular` stays that vary less than their distribution says.
    """

    passed: bool | None
    text: str
    remedy: str = ""
    spread_only: bool = False
    too_regular: bool = False

    @property
    def status(self) -> str:
        if self.passed is None:
            return NOT_JUDGED
        return PASSED if self.passed else FAILED


def listed(words: Sequence[str], last: str = "and") -> str:
    """Join words as in a sentence."""
    return f" {last} ".join(filter(None, [", ".join(words[:-1]), *words[-1:]]))
