import numpy as np
import pytest

from pymc_hsmm.kernels.coarse import Bins, widest
from pymc_hsmm.kernels.stays import Stays


@pytest.mark.parametrize("width", [1, 2, 7, 100])
def test_bins_equal_a_plain_loop(width):
    rng = np.random.default_rng(width)
    lengths = rng.integers(1, 30, 6)
    y = np.where(rng.random(lengths.sum()) < 0.4, np.nan, rng.normal(size=lengths.sum()))
    sequences = np.split(y, lengths.cumsum()[:-1])
    pieces = [[x[i : i + width] for i in range(0, x.size, width)] for x in sequences]
    flat, bins = [x for own in pieces for x in own], Bins.of(lengths, width)
    assert bins.lengths.tolist() == list(map(len, pieces))
    np.testing.assert_allclose(
        bins.means(np.nan_to_num(y)), [np.nan_to_num(x).mean() for x in flat]
    )
    np.testing.assert_array_equal(bins.first_seen(y), [[*x[x == x], np.nan][0] for x in flat])


@pytest.mark.parametrize(("short", "width"), [(5, 1), (400, 8)])
def test_the_state_with_the_shortest_stays_sets_the_width(short, width):
    path = np.repeat([0, 1, 0, 1], [3000, short, 2000, short]).astype("int16")
    assert widest(Stays.of(path, np.array([path.size]))) == width
