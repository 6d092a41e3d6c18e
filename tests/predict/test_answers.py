import ast
import inspect
from pathlib import Path

import pytest

import pymc_hsmm as hsmm
from odd.answers import TRIALS, trial
from odd.functions import relabelling

TESTS = Path(__file__).parents[1]

# The public functions that `odd.answers` has no trial for, each with the test that sets it against
# an independent calculation, or against itself in another form.
ELSEWHERE = {
    "build_model": "families/test_exact.py::test_one_state_is_the_plain_likelihood",
    "check": "diagnostics/test_verdicts.py::test_verdicts_ignore_units_and_names",
    "compare_n_states": (
        "studies/test_many_fits.py::test_the_true_number_of_states_wins_on_a_cluster_too"
    ),
    "coverage_study": (
        "studies/test_many_fits.py::test_coverage_follows_the_formula_on_a_cluster_too"
    ),
    "duration_design": "spec/test_preparation.py::test_row_t_summarises_the_steps_before_it",
    "exceedance": "predict/test_exceedance.py::test_the_chance_equals_enumeration",
    "marginalize": (
        "graph/test_marginal.py::test_logp_equals_enumeration_and_gradient_finite_differences"
    ),
    "placebo_test": (
        "studies/test_many_fits.py::test_a_real_effect_beats_its_placebos_on_a_cluster_too"
    ),
    "plan": "inference/test_plan.py::test_sample_gives_the_draws_of_its_plan_under_pm_sample",
    "plot_jump_probabilities": "predict/test_comparisons.py::test_the_plots_draw_the_answers",
    "plot_long_run_shares": "predict/test_comparisons.py::test_the_plots_draw_the_answers",
    "plot_reliability": (
        "studies/test_backtest.py::test_the_reliability_plot_shows_the_frequency_in_each_tenth"
    ),
    "read_series": "readers/test_random_layouts.py::test_round_trip",
    "sample": "inference/test_quick_fits.py::test_laplace_is_near_the_exact_posterior_at_any_scale",
    "simulate_lake": (
        "spec/test_preparation.py::test_simulated_stays_follow_their_covariates_and_noise"
    ),
    "standardized_level": "spec/test_preparation.py::test_level_equals_carpenters",
    "track_steps": "readers/test_tracks.py::test_the_simulated_steps_and_turns_come_back",
    "update": "workflow/test_update.py::test_the_updated_posterior_equals_quadrature",
    "write_report": "report/test_any_fit.py::test_the_report_of_a_hand_written_model",
}


@pytest.mark.mostly_slow
@pytest.mark.parametrize("case", range(4 * len(TRIALS)))
def test_answers_meet_their_definitions_however_the_study_is_told(case):
    function = list(TRIALS)[case % len(TRIALS)]
    assert any(trial(seed, function) == "exact" for seed in range(10 * case, 10 * case + 10))


def test_every_public_function_has_an_oracle():
    """A new function needs a trial in `odd.answers`, or else an entry above."""
    functions = {name for name in hsmm.__all__ if inspect.isfunction(getattr(hsmm, name))}
    in_trials = {name for names in TRIALS.values() for name in names}
    assert functions == in_trials | ELSEWHERE.keys()
    for function, names in TRIALS.items():
        assert all(f"hsmm.{name}(" in inspect.getsource(function) for name in names)


@pytest.mark.parametrize("name", ELSEWHERE)
def test_the_oracles_elsewhere_exist(name):
    file, test = ELSEWHERE[name].split("::")
    tree = ast.parse((TESTS / file).read_text(encoding="utf-8"))
    functions = {x.name: ast.unparse(x) for x in tree.body if isinstance(x, ast.FunctionDef)}
    helpers = [text for helper, text in functions.items() if f"{helper}(" in functions[test]]
    assert any(f"hsmm.{name}(" in text for text in helpers)
    assert "assert" in functions[test]


def test_a_path_whose_first_states_trade_places_does_not_hide_an_uneven_start():
    assert trial(4040, relabelling) == "exact"
