"""Messages of the library, as a user of the command line should read them."""

import re
import shlex
from collections.abc import Mapping
from typing import Any

from pymc_hsmm.errors import InputError, assumptions_of
from pymc_hsmm.spec.options import READING

# These would change the steps or the sequences of a fit that a later file goes on from.
_SHAPING = {"step", "aggregate", "split_gap", "months"}


def _number(value: float | None) -> str:
    return "" if value is None else f"{value:.15g}"


def _items(name: str, column: str, value: Any) -> list[str]:
    """Spell what an option gives for one column. The column "*" stands for all."""
    if name in ("valid", "censored"):
        texts = [":".join(map(_number, value))]
    elif isinstance(value, Mapping):
        texts = [f"{mark}={_number(number)}" for mark, number in value.items()]
    else:
        texts = (
            [value] if isinstance(value, str) else ["" if x is None else x for x in value] or [""]
        )
    return [str(text) if column == "*" else f"{column}={text}" for text in texts]


def as_flags(arguments: Mapping[str, Any]) -> list[str]:
    """Return the words of a command that give these arguments of `read_series` or `build_model`."""
    words = []
    for name, value in arguments.items():
        flag = "--" + name.replace("_", "-")
        if isinstance(value, bool):
            words += [flag if value else flag.replace("--", "--no-")]
        elif name == "months":
            words += [flag, f"{value[0]}-{value[-1]}"]  # a remedy's months follow one another
        elif name == "sequence":
            words += [word for column in value for word in (flag, column)]
        elif isinstance(value, Mapping):
            items = [item for column, own in value.items() for item in _items(name, column, own)]
            words += [flag, *items] if items else []
        elif value is not None:
            words += [flag, *map(str, value if isinstance(value, list) else [value])]
    return words


def _refusal_in_flags(error: InputError) -> str:
    text = " ".join(map(in_flags, error.problems))
    if not error.remedy or not set(error.remedy) <= set(READING) - _SHAPING:
        return text
    flags = shlex.join(as_flags(error.remedy))
    return f"{text} The file can be read with {flags}. {assumptions_of(error.problems)}".rstrip()


def in_flags(message: Any) -> str:
    """Put a library message on one line, with its options spelled as flags."""
    if isinstance(message, InputError) and message.problems:
        return _refusal_in_flags(message)
    text = " ".join(str(message).split())
    text = text.replace("`dayfirst` to true or false", "--dayfirst or --no-dayfirst")
    text = text.replace("`folder`", "--out").replace("`overwrite=True`", "--overwrite")
    text = text.replace("Raise `target_accept`, as to 0.95. If that does not help, look", "Look")
    text = text.replace("with `priors`", "with --prior")
    text = text.replace(
        "(NaN, or `valid` or `na_values` when reading)", "with `valid` or `na_values`"
    )
    text = text.replace("n_states=1", "--states 1")
    text = text.replace("set accept_revisions=True", "add --accept-revisions")
    flags = "|".join(
        [
            *READING,
            "sequence",
            "subsample",
            "discount",
            "temper",
            "max_draws",
            "state_names",
            "jumps",
            "hazard",
            "mean",
            "censored",
            "allowed_jumps",
            "tied",
            "transform",
            "standardize",
            "column",
        ]
    )
    text = re.sub(f"`({flags})`", lambda match: "--" + match[1].replace("_", "-"), text)
    text = re.sub(r'\b(durations|emission|subsample|method|transform)="(\w+)"', r"--\1 \2", text)
    text = re.sub(r'\b(mean|group)=("[^"]*")', r"--\1 \2", text)
    text = re.sub(r", tied=\[(.*?)\]", lambda match: " --tied " + match[1].replace(",", ""), text)
    text = text.replace("right_censored=True", "--right-censored").replace(
        "temper=True", "--temper"
    )
    text = text.replace(", or set store_paths=False", "").replace(
        "priors or `initvals`", "a --prior"
    )
    return text.replace("compare_n_states", "--states 2-5")
