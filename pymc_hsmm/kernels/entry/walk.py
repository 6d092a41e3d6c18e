"""Forward simulation: a path from the prior, and autoregressive noise along it."""

import math

import numpy as np

from pymc_hsmm.kernels.entry.duration_probabilities import draw_duration
from pymc_hsmm.kernels.entry.paths import choose_log
from pymc_hsmm.kernels.support.jit import compiled
from pymc_hsmm.kernels.tables import Tables, check_shapes, values_are_valid


@compiled
def walk(tables: Tables, seed: int) -> np.ndarray:
    """Draw a path from the prior. Only the shape of `emission` is read."""
    check_shapes(tables)
    if not values_are_valid(tables):
        raise ValueError("Cannot draw a path: a duration rate or a probability is NaN or negative.")
    np.random.seed(seed)
    path = np.zeros(tables.emission.shape[1], np.int16)
    t = 0
    for length in tables.lengths:
        end, j = t + length, -1
        while t < end:
            opening = j < 0
            row = t if tables.log_jump.shape[0] > 1 else 0
            weights = tables.log_init if opening else tables.log_jump[row, j]
            j = choose_log(weights.copy(), np.random.random())
            if j < 0:
                raise ValueError("Cannot draw a path: `P` or `init_probs` allows no state.")
            if opening and tables.first.size > 0:
                d = 1 + choose_log(tables.first[j, t:end].copy(), np.random.random())
            else:
                d = draw_duration(tables, j, t, end - t, np.random.random())
            if d < 1:
                raise ValueError("Cannot draw a path: `duration_dist` has mass beyond its table.")
            path[t : t + d] = j
            t += d
    return path


@compiled
def baseline(y: np.ndarray, opens: np.ndarray, window: np.ndarray) -> np.ndarray:
    """Return the mean of the earlier values of each (time, column) one in its sequence.

    Once there are `window` of them, the older ones fade. Before the first it is NaN.
    """
    if opens.size != y.shape[0]:
        raise ValueError("A baseline needs to know of each step whether a sequence opens there.")
    result = np.full(y.shape, np.nan)
    for c in range(y.shape[1]):
        level, count = 0.0, 0
        for t in range(y.shape[0]):
            count = 0 if opens[t] else count
            if count:
                result[t, c] = level
            if not math.isnan(y[t, c]):
                count = min(count + 1, window.item())
                level += (y[t, c] - level) / count
    return result


@compiled
def autoregress(
    mean: np.ndarray,
    scale: np.ndarray,
    shocks: np.ndarray,
    given: np.ndarray,
    partial: np.ndarray,
    before: np.ndarray,
    opens: np.ndarray,
    window: np.ndarray,
) -> np.ndarray:
    """Fill the NaN of `given` (time, column) forwards, by the recursion of Durbin and Levinson.

    `partial` holds the partial correlations as (lag, time, column), and `before` the means
    against which the lagged values are set. The first value given after a gap starts a new memory.
    With a `window`, all those means are counted from the `baseline`.
    """
    shape, order = given.shape, partial.shape[0]
    alike = mean.shape == scale.shape == shocks.shape == shape == partial.shape[1:]
    if not (alike and before.shape == partial.shape and opens.size == shape[0]):
        raise ValueError("The parameters of an autoregression must have the shape of its values.")
    y, weights = given.copy(), np.zeros((order + 1, order))
    for c in range(shape[1]):
        run, level, count, as_given = 0, 0.0, 0, (0.0, 0)
        for t in range(shape[0]):
            drawn = math.isnan(given[t, c])
            if t == 0 or opens[t] or (not drawn and math.isnan(given[t - 1, c])):
                run, as_given = 0, (0.0, 0) if opens[t] else as_given
                level, count = as_given
            if drawn:
                share = 1.0
                for m in range(run):
                    share *= 1.0 - partial[m, t, c] ** 2
                    weights[m + 1, m] = partial[m, t, c]
                    for k in range(m):
                        weights[m + 1, k] = weights[m, k] - partial[m, t, c] * weights[m, m - 1 - k]
                y[t, c] = level + mean[t, c] + scale[t, c] * math.sqrt(share) * shocks[t, c]
                for k in range(run):
                    y[t, c] += weights[run, k] * (y[t - 1 - k, c] - level - before[k, t, c])
            if window.item():
                count = min(count + 1, window.item())
                level += (y[t, c] - level) / count
                as_given = as_given if drawn else (level, count)
            run = min(run + 1, order)
    return y
