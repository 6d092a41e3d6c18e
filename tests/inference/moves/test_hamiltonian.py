"""The Hamiltonian move keeps its target where it must halve its steps."""

import numpy as np
from scipy import stats

from pymc_hsmm.inference.density import Density
from pymc_hsmm.inference.moves.hamiltonian import Position, hamiltonian_move
from pymc_hsmm.inference.tuning.metrics import fisher_root


def funnel(x):
    """The first coordinate is Normal(0, 1.5), and is the log standard deviation of the second."""
    scale, z = x[0], x[1] * np.exp(-x[0])
    logp = -((scale / 1.5) ** 2) / 2 - scale - z**2 / 2
    return logp, np.array([-scale / 1.5**2 - 1 + z**2, -z * np.exp(-scale)])


def test_exact_draws_of_a_funnel_stay_exact():
    rng, density, moves = np.random.default_rng(0), Density(funnel), []
    for scale, z in rng.normal(size=(2500, 2)) * [1.5, 1]:
        position = Position.of(density, np.array([scale, z * np.exp(scale)]))
        with np.errstate(all="ignore"):
            for _ in range(2):
                moved = hamiltonian_move(rng, density, position, np.eye(2), 0.9, 2)
                position = moved.position
        moves.append((scale, *position.x, moved.whole_steps))
    before, scale, y, whole = np.transpose(moves)
    assert stats.kstest(scale / 1.5, "norm").pvalue > 0.01
    assert stats.kstest(y * np.exp(-scale), "norm").pvalue > 0.01
    assert abs(np.mean(scale - before)) < 3 * stats.sem(scale - before)
    neck = before < -2  # where a whole step is many times too long
    assert whole[neck].mean() < 0.5
    assert (scale != before)[neck].mean() > 0.3


def test_a_wall_is_a_divergence_and_is_never_crossed():
    density = Density(lambda x: (-np.inf if x[0] < 0 else -x[0], -np.ones(1)))
    position, rng = Position.of(density, np.ones(1)), np.random.default_rng(0)
    moves = [hamiltonian_move(rng, density, position, np.eye(1), 0.5, 3) for _ in range(50)]
    assert any(x.is_divergent for x in moves)
    assert all(x.position.x[0] >= 0 for x in moves)


def test_the_metric_of_a_normal_is_its_covariance():
    rng = np.random.default_rng(0)
    root = np.tril(rng.uniform(0.3, 1, (4, 4))) * [[1e-3], [1], [1], [1e3]]
    covariance, draws = root @ root.T, rng.normal(size=(500, 4)) @ root.T
    guess = np.diag(np.sqrt(np.diag(covariance)))
    found = fisher_root(guess, draws, -np.linalg.solve(covariance, draws.T).T, np.zeros(4, bool))
    np.testing.assert_allclose(found @ found.T, covariance, rtol=0.1)
