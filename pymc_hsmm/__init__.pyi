# The public names. `__init__.py` reads this list, and so do editors and type checkers.

from .diagnostics.checks import check as check
from .diagnostics.residuals import pseudo_residuals as pseudo_residuals
from .distributions.autoregressive import AutoregressiveNormal as AutoregressiveNormal
from .distributions.chain import SemiMarkovChain as SemiMarkovChain
from .distributions.designs import duration_design as duration_design
from .distributions.discrete_gamma import DiscreteGamma as DiscreteGamma
from .distributions.jump_matrix import JumpMatrix as JumpMatrix
from .distributions.zero_truncated import (
    ZeroTruncatedNegativeBinomial as ZeroTruncatedNegativeBinomial,
)
from .distributions.zero_truncated import ZeroTruncatedPoisson as ZeroTruncatedPoisson
from .errors import FitWarning as FitWarning
from .errors import UnsupportedModelError as UnsupportedModelError
from .inference.marginalize import marginalize as marginalize
from .inference.plan import plan as plan
from .inference.steps.duration import DurationStep as DurationStep
from .inference.steps.emission import EmissionStep as EmissionStep
from .inference.steps.marginal import MarginalStep as MarginalStep
from .inference.steps.state import StateStep as StateStep
from .inference.steps.transition import TransitionStep as TransitionStep
from .models.build import build_model as build_model
from .plots.durations import plot_durations as plot_durations
from .plots.effects import plot_coefficients as plot_coefficients
from .plots.effects import plot_effects as plot_effects
from .plots.effects import plot_hazards as plot_hazards
from .plots.emissions import plot_emissions as plot_emissions
from .plots.long_run import plot_jump_probabilities as plot_jump_probabilities
from .plots.long_run import plot_long_run_shares as plot_long_run_shares
from .plots.reliability import plot_reliability as plot_reliability
from .plots.residuals import plot_residuals as plot_residuals
from .plots.series import plot_forecast as plot_forecast
from .plots.series import plot_states as plot_states
from .posterior.relabel import relabel as relabel
from .predict.comparisons import exit_times as exit_times
from .predict.comparisons import jump_probabilities as jump_probabilities
from .predict.comparisons import long_run_shares as long_run_shares
from .predict.comparisons import time_in_states as time_in_states
from .predict.decoding import recover_states as recover_states
from .predict.decoding import segments as segments
from .predict.decoding import state_probabilities as state_probabilities
from .predict.decoding import viterbi as viterbi
from .predict.event_times import next_state as next_state
from .predict.event_times import time_left as time_left
from .predict.exceedance import exceedance as exceedance
from .predict.forecast import forecast as forecast
from .predict.reaching import reach_probability as reach_probability
from .predict.scores import compute_log_likelihood as compute_log_likelihood
from .predict.scores import score as score
from .readers.reader import read_series as read_series
from .readers.tracks import track_steps as track_steps
from .report.any_fit import write_report as write_report
from .report.summary import summary as summary
from .spec.level import standardized_level as standardized_level
from .studies.backtest import backtest as backtest
from .studies.coverage import coverage_study as coverage_study
from .studies.placebo import placebo_test as placebo_test
from .studies.selection import compare_n_states as compare_n_states
from .studies.simulated_lake import simulate_lake as simulate_lake
from .workflow.results import load_results as load_results
from .workflow.results import save_results as save_results
from .workflow.sampling import sample as sample
from .workflow.updating import update as update

__version__: str
