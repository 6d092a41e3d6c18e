"""What the trials of answers share: their register, and definitions that several need."""

from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy.special import softmax

from odd.definitions import Sequence, held_row, mean_stays, survival
from oracles import stays_of

TRIALS = {}  # each with the public functions that it answers for


class Pair(NamedTuple):
    """An answer and its definition. `slack` allows for simulation, or for rounding in words."""

    what: str
    found: object
    defined: object
    slack: object = 0.0


def answers_for(*names):
    def register(function):
        TRIALS[function] = names
        return function

    return register


def fitted(world, draw, goes_on=None):
    goes_on = world.right_censored if goes_on is None else goes_on
    return [Sequence(world, draw, frame, goes_on) for frame in world.sequences]


def averaged(world, define):
    return np.mean([define(draw) for draw in world.draws], axis=0)


def with_interval(values, prob=0.9):
    bounds = np.quantile(values, [(1 - prob) / 2, (1 + prob) / 2], axis=0)
    return np.stack([np.mean(values, axis=0), *bounds], axis=-1)


def jacobians(told, frames):
    return np.log(told.y_unit) * np.concatenate([told.world.has_density(x) for x in frames])


def some_paths(world):
    """Draw a path of each sequence for each draw, the same in every telling."""
    rng = np.random.default_rng(0)
    return [
        [rng.choice(x.paths, p=softmax(x.joint)) for x in fitted(world, draw)]
        for draw in world.draws
    ]


def stay_table(world, paths):
    """List the stays of these paths, each with the length that it is expected to reach."""
    rows = []
    for number, (draw, own) in enumerate(zip(world.draws, paths, strict=True)):
        sequences = fitted(world, draw)
        shift = np.vstack([x.shifts for x in sequences]).mean(axis=0)
        for i, (x, path) in enumerate(zip(sequences, own, strict=True)):
            for start, length, j in stays_of(path):
                tail = survival(x.log_pmf(start, j), shift[j])
                last, caught = start + length == x.n, start == 0 and world.left_censored
                whole = length - 1 + tail[length - 1 :].sum() / tail[length - 1] if last else length
                steady_shape = world.durations == "moving_shape" and not world.terms["duration"]
                general = not (world.ready_made or steady_shape)
                rate = survival(x.log_pmf(start, j)).sum() if general else x.rates[start, j]
                rows.append((number, i, start, j, length, rate, caught, last, whole, tail.sum()))
    names = [
        "draw",
        "number",
        "start",
        "state",
        "length",
        "rate",
        "caught",
        "last",
        "whole",
        "mean",
    ]
    return pd.DataFrame(rows, columns=names)


def mean_length(stays):
    counted = stays[~stays["caught"]]
    return counted["whole"].mean() if len(counted) else stays["mean"].mean()


def log_effects(world, role):
    """Return the log ratio per standard deviation of each term, as (draw, term, state)."""
    entry, during = (held_row(world, x, {}) for x in ("duration", "hazard"))
    if role == "hazard":
        return np.array([draw["beta_hazard"].T for draw in world.draws])
    sd = np.sqrt(1 - 1 / len(world.frame))  # of a standardised column

    def effect(draw, i):
        """A term with two values goes from one to the other, and any other moves by an sd."""
        seen = np.unique(world.standardised(role, world.fitted_columns(role))[:, i])
        ends = seen if seen.size == 2 else entry[i] + np.array([-sd, sd]) / 2
        rows = (np.where(np.arange(len(entry)) == i, end, entry) for end in ends)
        low, high = (mean_stays(world, draw, row, during) for row in rows)
        return np.log(high / low) / (ends[1] - ends[0])

    return np.array([[effect(draw, i) for i in range(len(entry))] for draw in world.draws])


def unit_of(told, role, i):
    """Return how many of the user's units make one standard deviation of a term."""
    frames = [told.rows(x) for x in told.world.sequences]
    return np.vstack([told.world.columns(role, x) for x in frames])[:, i].std(ddof=1)


def time_left_of(world, future):
    """Return the chance of each (state, age, steps left), and of each (draw, next state)."""
    endings = [fitted(world, draw, True)[-1].ending(future) for draw in world.draws]
    following = [np.einsum("jm,mjk->k", chances.sum(axis=1), jumps) for chances, jumps in endings]
    return np.mean([chances for chances, _ in endings], axis=0), following


def quantile_range(pmf, level, slack=0.02):
    """Return the middle and half the width of the quantiles within `slack` of a level."""
    low, high = np.searchsorted(pmf.cumsum(), [level - slack, level + slack])
    return (low + high) / 2, (high - low) / 2
