"""Do the states tell regimes apart, or only the sequences?

A sensor that is replaced between years shifts the level of each year, and the states then follow
the years. But sequences also differ in their shares of real regimes, and that must pass. The
difference is that a real regime is the same wherever it occurs. So for each way of splitting the
states in two, the check asks two things:

1. Does the sequence explain most of which side a step is on?
2. If so, do enough sequences visit both sides, and do the sides differ as much within those as they
   do overall? A year that merely straddles the boundary between two levels is cut into halves
   that hardly differ.

The difference between the sides is measured by the model's own log-likelihood ratio of each step,
so it serves any family, any number of columns, and states that differ in spread.
"""

import itertools
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
from scipy.special import logsumexp

from pymc_hsmm.graph.model_logp import Draw
from pymc_hsmm.posterior.fit import Fit
from pymc_hsmm.posterior.verdict import Verdict, listed

MAX_EXPLAINED = 0.5  # the share of a side's variance that may lie between sequences unquestioned
LEAST_VISITING = 0.2  # the share of the sequences that must then visit both sides
LEAST_IF_DIVIDED = 0.5  # the same, if each side has sequences that never leave it
ENOUGH_VISITING = 5  # sequences, from which that stricter share is not asked, as of many short ones
LEAST_CONTRAST = 0.6  # the sides' difference within sequences, over their difference overall
VISIT = 3  # readings
_ALL_SPLITS = 6  # states, beyond which only each state and each cut of their order is tried


class Split(NamedTuple):
    """What is found of the states on one `side`, against all others.

    `rarely_crossed` says that the share of sequences that are `visiting` both sides is too small.
    """

    side: tuple[int, ...]
    explained: float
    visiting: float
    rarely_crossed: bool
    contrast: float

    @property
    def follows_the_sequences(self) -> bool:
        unlike = self.rarely_crossed or self.contrast < LEAST_CONTRAST
        return self.explained > MAX_EXPLAINED and unlike


def _sides(n: int) -> Iterator[tuple[int, ...]]:
    if n > _ALL_SPLITS:
        yield from ((j,) for j in range(n))
        yield from (tuple(range(j)) for j in range(2, n - 1))
        return
    for size in range(1, n // 2 + 1):
        yield from (x for x in itertools.combinations(range(n), size) if 2 * size < n or 0 in x)


def _split(
    side: tuple[int, ...], emission: np.ndarray, path: np.ndarray, sequence: np.ndarray
) -> Split:
    """The arrays hold the steps that have readings, and `sequence` counts from 0 without a gap."""
    own = np.isin(np.arange(len(emission)), side)
    inside, sizes = own[path], np.bincount(sequence)
    counts = np.bincount(sequence, inside)
    if min(inside.sum(), (~inside).sum()) < VISIT:
        return Split(side, 0.0, 1.0, False, 1.0)
    within = (counts * (1 - counts / sizes)).sum()
    never, always = counts < VISIT, sizes - counts < VISIT
    visiting = float(np.mean(~never & ~always))
    divided = (never & ~always).any() and (always & ~never).any()
    divided &= (~never & ~always).sum() < ENOUGH_VISITING
    rarely = visiting < (LEAST_IF_DIVIDED if divided else LEAST_VISITING)
    with np.errstate(invalid="ignore"):
        ratio = logsumexp(emission[own], axis=0) - logsumexp(emission[~own], axis=0)
    finite = ratio[np.isfinite(ratio)]  # a known state, or one that cannot emit this, is infinite
    if np.unique(finite).size > 1:
        ratio = np.clip(ratio, *np.quantile(finite, [0.001, 0.999]))
    else:
        ratio = 1.0 * inside
    overall = ratio[inside].mean() - ratio[~inside].mean()
    slope = (inside - (counts / sizes)[sequence]) @ ratio / within if within else 0.0
    contrast = slope / overall if overall > 0 else 1.0
    return Split(side, 1 - within / (inside.var() * inside.size), visiting, rarely, contrast)


def _remedy(fit: Fit) -> str:
    opening = "If the sequences differ in their sensor or site, "
    if (own := fit.description) is None:
        return opening + (
            "give each its own baseline, as in mu[states] + baseline[sequence_index], with the "
            "first baseline fixed at 0. Otherwise fit them one by one."
        )
    keys = [key for key in own.settings.keys if own.sequences[key].is_unique][:1]
    names = [str(x) if str(x).isidentifier() else f"`{x}`" for x in keys or own.settings.keys]
    movable = [x for x in own.responses if x.family.has_location]
    if not movable or not names:
        return opening + "fit them one by one, or rescale each first."
    slopes = ", ".join(f'"{x.prefix}slope"' for x in movable)
    formula = "*".join(f"C({name})" for name in names)
    text = f'give each its own baseline with mean="{formula}", tied=[{slopes}]'
    if own.settings.group is None:
        text += f', or its own levels with group="{own.settings.keys[0]}"'
    text += ". Should the chains then disagree, sample with temper=True."
    return f'{opening}{text} If they differ in scale, fit logarithms with transform="log".'


def sequences(fit: Fit, sample: Sequence[tuple[Draw, np.ndarray]]) -> Verdict:
    """Judge by the median over some draws, each with its path."""
    if fit.n_states == 1 or fit.reading.observed_path is not None:
        return Verdict(
            None, "No states were inferred, so they were not compared with the sequences."
        )
    owners, found = np.repeat(np.arange(len(fit.lengths)), fit.lengths), []
    for values, path in sample if len(fit.lengths) > 1 else ():
        emission = fit.tables(values, 1).emission
        seen = emission.any(axis=0)
        labels, sequence = np.unique(owners[seen], return_inverse=True)
        if labels.size > 1:
            splits = (
                _split(x, emission[:, seen], path[seen], sequence) for x in _sides(fit.n_states)
            )
            found.append(max(splits, key=lambda x: (x.follows_the_sequences, x.explained)))
    if not found:
        return Verdict(None, "There is one sequence of readings, so none were compared.")
    found.sort(key=lambda x: (x.follows_the_sequences, x.explained))
    split = found[len(found) // 2]
    states = listed([str(fit.states[j]) for j in split.side], "or")
    figure = f"the sequence explains {split.explained:.0%} of whether a step is in state {states}"
    if split.follows_the_sequences:
        if split.rarely_crossed:
            cause = f"{1 - split.visiting:.0%} of the sequences are always in it or never"
        else:
            cause = (
                f"within a sequence that makes only {max(split.contrast, 0):.0%} of the difference"
            )
            cause += " that it makes overall"
        text = f"The states mostly tell the sequences apart: {figure}, and {cause}."
        return Verdict(False, text, _remedy(fit))
    if split.explained > MAX_EXPLAINED:
        text = f"The sequences differ much in their shares ({figure}), but the states are the same "
        return Verdict(True, text + "regimes within a sequence as between them.")
    return Verdict(True, f"The states recur across the sequences: at the most, {figure}.")
