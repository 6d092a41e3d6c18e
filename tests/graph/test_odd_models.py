import pytest

from odd.trials import trial


@pytest.mark.mostly_slow
@pytest.mark.parametrize("first", range(0, 50, 10))
def test_odd_models_are_exact_or_refused(first):
    outcomes = [trial(seed) for seed in range(first, first + 10)]
    assert outcomes.count("exact") > len(outcomes) / 2
