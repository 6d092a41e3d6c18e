"""The moves along a ridge are dear, so they must start only where one direction holds all up."""

import numpy as np
import pytest
from scipy.signal import lfilter

from pymc_hsmm.inference.moves.ridge import NO_RIDGE
from pymc_hsmm.inference.tuning.ridge_search import find_ridge


def learnt(correlations, current=NO_RIDGE):
    """Search sweeps that are independent AR(1) series."""
    noise = np.random.default_rng(0).normal(size=(len(correlations), 20_000))
    x = np.array([lfilter([1], [1, -r], z) for r, z in zip(correlations, noise, strict=True)]).T
    return find_ridge(np.stack([x, x], axis=1), current)


def test_one_slow_direction_is_followed():
    along = learnt([0.5, 0.99, 0.8]).curve[0]
    assert np.abs(along / along[1]) == pytest.approx([0, 1, 0], abs=0.03)


@pytest.mark.parametrize("correlations", [[0.5, 0.8, 0.1], [0.96, 0.95, 0.1]])
def test_no_ridge_is_kept_if_nothing_or_much_is_slow(correlations):
    assert not learnt(correlations, learnt([0.5, 0.99, 0.8])).exists
