"""The kernels as the layers above call them: the tables decide which one runs."""

from enum import IntEnum

from pymc_hsmm.interrupts import uninterrupted
from pymc_hsmm.kernels import geometric
from pymc_hsmm.kernels.entry import filtering, paths, smoothing
from pymc_hsmm.kernels.entry.paths import PathDraw
from pymc_hsmm.kernels.entry.smoothing import Expectations
from pymc_hsmm.kernels.hazard import filtering as shifted_filtering
from pymc_hsmm.kernels.hazard import paths as shifted_paths
from pymc_hsmm.kernels.hazard import smoothing as shifted_smoothing
from pymc_hsmm.kernels.tables import Tables


class Derivatives(IntEnum):
    """Which derivatives in the law of the stays are needed.

    With `STEADY_RATES` the shape is fixed and each sequence has one rate for each state, so that
    only the sum of the derivatives in its rows of `log_mu` matters.
    """

    NONE = 0
    ALL = 1
    STEADY_RATES = 2


@uninterrupted
def draw_path(tables: Tables, maximise: bool, seed: int) -> PathDraw:
    """Draw all states and durations in one block, or with `maximise` find the best path."""
    if not maximise and geometric.may_apply(tables):
        drawn = geometric.draw_path(tables, seed)
        if drawn.status != geometric.DECLINED:
            return drawn
    return (shifted_paths if tables.shift.size else paths).draw_path(tables, maximise, seed)


@uninterrupted
def smooth(tables: Tables, derivatives: Derivatives = Derivatives.NONE) -> Expectations:
    """Run forward-backward. Derivatives in the law that are not needed may be left out."""
    if derivatives != Derivatives.ALL and geometric.may_apply(tables):
        found = geometric.smooth(tables)
        if found.status != geometric.DECLINED:
            return found
    if tables.shift.size:
        return shifted_smoothing.smooth(tables, derivatives != Derivatives.NONE)
    return smoothing.smooth(tables)


@uninterrupted
def predict_states(tables: Tables) -> filtering.Filtered:
    """Run the forward filter."""
    return (shifted_filtering if tables.shift.size else filtering).predict_states(tables)
