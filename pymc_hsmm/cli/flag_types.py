"""Reading the values of flags, with messages that say what is expected."""

import argparse
import re
from typing import Any

from pymc_hsmm.limits import MAX_CHAINS, MAX_ITERATIONS, MAX_STATES

# The settings of a flag that takes several values, and may be repeated.
SEVERAL: dict[str, Any] = {"nargs": "+", "action": "extend"}


def at_least(least: int, most: float = float("inf")) -> Any:
    def whole_number(text: str) -> int:
        if not text.isdecimal() or int(text) < least:
            raise argparse.ArgumentTypeError(f"needs a whole number from {least} up, not {text!r}")
        if int(text) > most:
            raise argparse.ArgumentTypeError(f"can be at most {most:,}, not {text}")
        return int(text)

    return whole_number


CORES: dict[str, Any] = {
    "type": at_least(1, MAX_CHAINS),
    "help": "how many chains or sites run at once (default: one for each processor)",
}


def draws_or_auto(text: str) -> int | str:
    return text if text == "auto" else at_least(1, MAX_ITERATIONS)(text)


def state_counts(text: str) -> list[int]:
    for count in re.findall(r"\d+", text):
        at_least(0, MAX_STATES)(count)
    span = re.fullmatch(r"(\d{1,3})-(\d{1,3})", text)
    counts = list(range(int(span[1]), int(span[2]) + 1)) if span else []
    if re.fullmatch(r"\d{1,3}(,\d{1,3})*", text):
        counts = sorted(set(map(int, text.split(","))))
    if not counts or counts[0] < 1:
        raise argparse.ArgumentTypeError(f"needs 1 or more, as in 3 or 2-5, not {text!r}")
    return counts


def rate_or_auto(text: str) -> float | str:
    if text != "auto" and not (re.fullmatch(r"\d*\.?\d+", text) and 0 < float(text) <= 1):
        raise argparse.ArgumentTypeError(f"needs auto or a number in (0, 1], not {text!r}")
    return text if text == "auto" else float(text)


def month_numbers(text: str) -> list[int]:
    """Read months such as 6-9, 11-3 or 4,5,9-10."""
    months = []
    for part in text.split(","):
        ends = re.fullmatch(r"\s*(0?[1-9]|1[0-2])(?:-(0?[1-9]|1[0-2]))?\s*", part)
        if ends is None:
            raise argparse.ArgumentTypeError(
                f"needs months from 1 to 12, as in 6-9, 11-3 or 6,7,8, not {text!r}"
            )
        first, last = int(ends[1]), int(ends[2] or ends[1])
        months += [(first + i - 1) % 12 + 1 for i in range((last - first) % 12 + 1)]
    return list(dict.fromkeys(months))
