"""Where a stay ends, given its start, its state and all the data."""

import math
from typing import Any, NamedTuple

import numpy as np

from pymc_hsmm.kernels.entry.backward import Messages
from pymc_hsmm.kernels.entry.duration_probabilities import PAD, pmf_over_ends
from pymc_hsmm.kernels.support import simd
from pymc_hsmm.kernels.support.jit import inlined, inner
from pymc_hsmm.kernels.support.simd import LANES, load, store


class Span(NamedTuple):
    """One sequence: steps begin, ..., end - 1, of which the last lie in `last_tile`."""

    begin: int
    end: int
    last_tile: int


@inlined
def next_span(previous: Span, length: int) -> Span:
    """Return the sequence that follows `previous`."""
    n_tiles = (length + LANES - 1) // LANES
    return Span(previous.end, previous.end + length, previous.last_tile + n_tiles)


@inlined
def end_probabilities(
    out: Messages, span: Span, j: int, t: int, log_floor: float, far: bool, buffer: Any
) -> tuple[int, int, int]:
    """Write into buffer[0], by column, the probability that each step ends the stay.

    Returns (own, low, high): the LANES columns from `own` are filled, and columns low to
    high - 1. Vectors that lie wholly below `log_floor` become zeros. What is missing from 1 is
    the chance that the stay outlasts the sequence. Without `far`, only `own` is filled.
    """
    n_later = (span.end - 1 - t) // LANES
    tile, own = span.last_tile - n_later, PAD + span.end - LANES * (n_later + 1)
    column, blocks = PAD + t, out.blocks
    lane = column - own
    emits = simd.if_less(simd.lane_numbers(), lane, 0.0, load(out.emission, (j, own)))
    emitted = simd.running_total(emits)
    term = pmf_over_ends(out.law, j, column, 1 - lane) + emitted + load(out.after, (j, own))
    store(buffer, (0, own), simd.exp(simd.minimum(term - out.start[j, column], 0.0)))

    first, stop = blocks.used[j, tile, 0], blocks.used[j, tile, 1]
    whole = simd.last_lane(emitted) + blocks.skipped[j, tile]
    low = high = own + LANES * first
    for m in range(first, stop if far else 0):
        term = pmf_over_ends(out.law, j, column, LANES * m + 1 - lane)
        term = term + load(blocks.value, (j, tile + m, 0)) + whole - out.start[j, column]
        if simd.any_less(log_floor, term):
            store(buffer, (0, own + LANES * m), simd.exp(simd.minimum(term, 0.0)))
            high = own + LANES * (m + 1)
        elif low == high:
            low = high = own + LANES * (m + 1)
        else:
            store(buffer, (0, own + LANES * m), simd.splat(0.0))
        whole += blocks.emitted[j, tile + m]
    return own, low, high


@inner
def first_end_probabilities(out: Messages, first: Any, span: Span, j: int, buffer: Any) -> None:
    """Do the same, for every step of the sequence, for a first stay with a law of its own."""
    emitted = 0.0
    for t in range(span.begin, span.end):
        emitted += out.emission[j, PAD + t]
        term = first[j, t] + emitted + (out.after[j, PAD + t] if t < span.end - 1 else 0.0)
        buffer[0, PAD + t] = math.exp(term - out.start[j, PAD + span.begin])


@inlined
def outlast_probability(out: Messages, j: int, t: int) -> float:
    """Return the probability that a stay in j that starts at t outlasts its sequence."""
    part = out.outlast[j, PAD + t]
    return math.exp(part - out.start[j, PAD + t]) if part > -np.inf else 0.0
