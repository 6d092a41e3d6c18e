"""Future covariates: none, one set, or an ensemble of sets that are equally likely."""

from collections.abc import Iterator, Sequence
from typing import TypeAlias

import numpy as np

from pymc_hsmm.posterior.fit import Fit
from pymc_hsmm.predict.new_steps import Data, count_rows

Future: TypeAlias = Data | Sequence[Data] | None


def members_of(future: Future, data: Future = None) -> list[Data | None]:
    """List the members of `future`, or of `data`, which is its other name."""
    if future is not None and data is not None:
        raise TypeError("`data` is another name for `future`. Give only one of them.")
    given = data if future is None else future
    if not isinstance(given, Sequence) or isinstance(given, str):
        return [given]  # type: ignore[list-item]
    if not given or not all(map(count_rows, given)):
        raise ValueError("An ensemble needs one member or more, and each of them needs rows.")
    return list(given)


def require_one_sequence(first: Fit, other: Fit) -> None:
    """Raise unless two members carry the same sequence on."""
    if first.sequences.index[-1] != other.sequences.index[-1]:
        raise ValueError("The members of `future` belong to different sequences.")


def by_member(answers: Iterator[tuple[Fit, np.ndarray]]) -> tuple[Fit, list[np.ndarray]]:
    """Collect the members' answers, with one of the fits that they were carried ahead in."""
    first, answer = next(answers)
    found = [answer]
    for fit, answer in answers:
        require_one_sequence(first, fit)
        found.append(answer)
    return first, found
