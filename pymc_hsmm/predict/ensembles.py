"""Future covariates: none, one set, or an ensemble of sets that are equally likely."""

from collections.abc import Iterator, Sequence
from typing import TypeAlias

import numpy as np
import pandas as pd

from pymc_hsmm.distributions.designs import designs_in
from pymc_hsmm.posterior.fit import Fit
from pymc_hsmm.predict.new_steps import Data, count_rows
from pymc_hsmm.timeaxis.clock import counts_rows

Future: TypeAlias = Data | Sequence[Data] | None
MEMBER = "member"


def _reads(fit: Fit, name: str) -> bool:
    if fit.description is not None:
        return name in fit.description.frame
    designs = designs_in(fit.model.basic_RVs).values()
    return name in fit.model.named_vars or any(name in x.covariates for x in designs)


def members_of(fit: Fit, future: Future, data: Future = None) -> list[Data | None]:
    """List the members of `future`, or of `data`, which is its other name.

    A frame's column `member` tells members apart, unless the model reads a column of that name.
    """
    if future is not None and data is not None:
        raise TypeError("`data` is another name for `future`. Give only one of them.")
    given = data if future is None else future
    if isinstance(given, pd.DataFrame) and MEMBER in given and not _reads(fit, MEMBER):
        members = [x for _, x in given.groupby(MEMBER, sort=False, dropna=False, observed=True)]
        return [x.reset_index(drop=True) if counts_rows(x.index) else x for x in members] or [given]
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
