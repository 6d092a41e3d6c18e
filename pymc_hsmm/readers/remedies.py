"""Finding every problem of a file at once, by trying the remedy of each and reading on."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any

import pandas as pd

from pymc_hsmm.errors import InputError, assumptions_of
from pymc_hsmm.readers.options import ReadOptions

MOST_ROUNDS = 20  # of trying a remedy; each round has mended one problem


def in_a_list(problems: Sequence[str]) -> str:
    """Number some messages, if there are several."""
    if len(problems) == 1:
        return problems[0]
    lines = [f"{number}. {text}" for number, text in enumerate(problems, 1)]
    return "\n".join([f"There are {len(problems)} problems.", *lines])


def _refusal(problems: list[ValueError], arguments: Mapping[str, Any]) -> InputError:
    """Return one error of the first one's class. Its remedy has the `arguments` that work."""
    text = in_a_list(list(map(str, problems)))
    if arguments:
        spelled = ", ".join(f"{name}={value!r}" for name, value in arguments.items())
        text += f"\nThe file can be read with {spelled}. {assumptions_of(problems)}".rstrip()
    kind = type(problems[0]) if isinstance(problems[0], InputError) else InputError
    error = kind(text, arguments)
    error.problems = problems
    return error


def read_or_refuse(
    read: Callable[[ReadOptions], pd.DataFrame], options: ReadOptions
) -> pd.DataFrame:
    """Return what `read` makes of these options, or raise all that stands in its way."""
    problems: list[ValueError] = []
    tried = options
    for _ in range(MOST_ROUNDS):
        try:
            frame = read(tried)
        except ValueError as error:
            if not problems and not getattr(error, "remedy", None):
                raise
            if str(error) in map(str, problems):
                break
            problems.append(error)
            if tried == (tried := tried.with_remedy(getattr(error, "remedy", {}))):
                break
        else:
            if not problems:
                return frame
            raise _refusal(problems, tried.changes_from(options))
    raise _refusal(problems, {})
