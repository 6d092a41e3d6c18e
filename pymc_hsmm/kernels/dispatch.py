"""The kernels as the layers above call them: the tables decide which one runs."""

from pymc_hsmm.interrupts import uninterrupted
from pymc_hsmm.kernels.entry import filtering, paths, smoothing
from pymc_hsmm.kernels.entry.paths import PathDraw
from pymc_hsmm.kernels.entry.smoothing import Expectations
from pymc_hsmm.kernels.hazard import filtering as shifted_filtering
from pymc_hsmm.kernels.hazard import paths as shifted_paths
from pymc_hsmm.kernels.hazard import smoothing as shifted_smoothing
from pymc_hsmm.kernels.tables import Tables


@uninterrupted
def draw_path(tables: Tables, maximise: bool, seed: int) -> PathDraw:
    """Draw all states and durations in one block, or with `maximise` find the best path."""
    return (shifted_paths if tables.shift.size else paths).draw_path(tables, maximise, seed)


@uninterrupted
def smooth(tables: Tables, gradient: bool = False) -> Expectations:
    """Run forward-backward. Without `gradient`, the derivatives in the law may be left out."""
    if tables.shift.size:
        return shifted_smoothing.smooth(tables, gradient)
    return smoothing.smooth(tables)


@uninterrupted
def predict_states(tables: Tables) -> filtering.Filtered:
    """Run the forward filter."""
    return (shifted_filtering if tables.shift.size else filtering).predict_states(tables)
