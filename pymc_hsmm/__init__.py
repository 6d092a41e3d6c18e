"""Bayesian hidden semi-Markov models with covariate-driven durations, for PyMC.

Names load on first use, so that the command line's help and the data tools start without PyMC.
"""

import importlib
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:  # editors and type checkers see the names without loading anything
    from pymc_hsmm.analysis.checks import check
    from pymc_hsmm.analysis.forecast import forecast
    from pymc_hsmm.analysis.likelihood import compute_log_likelihood, score
    from pymc_hsmm.analysis.outlook import exit_times, next_state, reach_probability, time_left
    from pymc_hsmm.analysis.relabel import relabel
    from pymc_hsmm.analysis.residuals import pseudo_residuals
    from pymc_hsmm.analysis.states import recover_states, segments, state_probabilities, viterbi
    from pymc_hsmm.analysis.summary import summary
    from pymc_hsmm.data.level import standardized_level
    from pymc_hsmm.data.reader import read_series
    from pymc_hsmm.data.simulate import simulate_lake
    from pymc_hsmm.distributions.autoregressive import AutoregressiveNormal
    from pymc_hsmm.distributions.chain import SemiMarkovChain
    from pymc_hsmm.distributions.designs import duration_design
    from pymc_hsmm.distributions.jump_matrix import JumpMatrix
    from pymc_hsmm.distributions.zero_truncated import (
        ZeroTruncatedNegativeBinomial,
        ZeroTruncatedPoisson,
    )
    from pymc_hsmm.errors import FitWarning, UnsupportedModelError
    from pymc_hsmm.marginal import marginalize
    from pymc_hsmm.models.build import build_model
    from pymc_hsmm.plots.durations import plot_durations
    from pymc_hsmm.plots.effects import plot_coefficients, plot_effects, plot_hazards
    from pymc_hsmm.plots.emissions import plot_emissions
    from pymc_hsmm.plots.reliability import plot_reliability
    from pymc_hsmm.plots.residuals import plot_residuals
    from pymc_hsmm.plots.series import plot_forecast, plot_states
    from pymc_hsmm.steps.duration import DurationStep
    from pymc_hsmm.steps.emission import EmissionStep
    from pymc_hsmm.steps.state import StateStep
    from pymc_hsmm.steps.transition import TransitionStep
    from pymc_hsmm.workflow.backtest import backtest
    from pymc_hsmm.workflow.coverage import coverage_study
    from pymc_hsmm.workflow.placebo import placebo_test
    from pymc_hsmm.workflow.results import load_results, save_results
    from pymc_hsmm.workflow.sampling import sample
    from pymc_hsmm.workflow.selection import compare_n_states

__version__ = "0.1.0"

_MODULES = {
    "errors": ["FitWarning", "UnsupportedModelError"],
    "data.level": ["standardized_level"],
    "data.reader": ["read_series"],
    "data.simulate": ["simulate_lake"],
    "distributions.autoregressive": ["AutoregressiveNormal"],
    "distributions.chain": ["SemiMarkovChain"],
    "distributions.designs": ["duration_design"],
    "distributions.jump_matrix": ["JumpMatrix"],
    "distributions.zero_truncated": ["ZeroTruncatedNegativeBinomial", "ZeroTruncatedPoisson"],
    "steps.duration": ["DurationStep"],
    "steps.emission": ["EmissionStep"],
    "steps.state": ["StateStep"],
    "steps.transition": ["TransitionStep"],
    "marginal": ["marginalize"],
    "analysis.checks": ["check"],
    "analysis.forecast": ["forecast"],
    "analysis.likelihood": ["compute_log_likelihood", "score"],
    "analysis.outlook": ["exit_times", "next_state", "reach_probability", "time_left"],
    "analysis.relabel": ["relabel"],
    "analysis.residuals": ["pseudo_residuals"],
    "analysis.states": ["recover_states", "segments", "state_probabilities", "viterbi"],
    "analysis.summary": ["summary"],
    "plots.durations": ["plot_durations"],
    "plots.effects": ["plot_coefficients", "plot_effects", "plot_hazards"],
    "plots.emissions": ["plot_emissions"],
    "plots.reliability": ["plot_reliability"],
    "plots.residuals": ["plot_residuals"],
    "plots.series": ["plot_forecast", "plot_states"],
    "workflow.backtest": ["backtest"],
    "models.build": ["build_model"],
    "workflow.coverage": ["coverage_study"],
    "workflow.placebo": ["placebo_test"],
    "workflow.results": ["load_results", "save_results"],
    "workflow.sampling": ["sample"],
    "workflow.selection": ["compare_n_states"],
}
_HOME = {name: module for module, names in _MODULES.items() for name in names}
__all__ = [
    "AutoregressiveNormal",
    "DurationStep",
    "EmissionStep",
    "FitWarning",
    "JumpMatrix",
    "SemiMarkovChain",
    "StateStep",
    "TransitionStep",
    "UnsupportedModelError",
    "ZeroTruncatedNegativeBinomial",
    "ZeroTruncatedPoisson",
    "backtest",
    "build_model",
    "check",
    "compare_n_states",
    "compute_log_likelihood",
    "coverage_study",
    "duration_design",
    "exit_times",
    "forecast",
    "load_results",
    "marginalize",
    "next_state",
    "placebo_test",
    "plot_coefficients",
    "plot_durations",
    "plot_effects",
    "plot_emissions",
    "plot_forecast",
    "plot_hazards",
    "plot_reliability",
    "plot_residuals",
    "plot_states",
    "pseudo_residuals",
    "reach_probability",
    "read_series",
    "recover_states",
    "relabel",
    "sample",
    "save_results",
    "score",
    "segments",
    "simulate_lake",
    "standardized_level",
    "state_probabilities",
    "summary",
    "time_left",
    "viterbi",
]


def __getattr__(name: str) -> Any:
    if name not in _HOME:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    value = getattr(importlib.import_module(f"{__name__}.{_HOME[name]}"), name)
    globals()[name] = value
    return value


def __dir__() -> list[str]:
    return __all__
