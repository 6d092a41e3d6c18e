"""The kernels as the layers above call them: the tables decide which one runs."""

import numpy as np

from pymc_hsmm.interrupts import uninterrupted
from pymc_hsmm.kernels import geometric
from pymc_hsmm.kernels.entry import filtering, paths, smoothing
from pymc_hsmm.kernels.entry.paths import PathDraw
from pymc_hsmm.kernels.entry.smoothing import Expectations
from pymc_hsmm.kernels.hazard import filtering as shifted_filtering
from pymc_hsmm.kernels.hazard import paths as shifted_paths
from pymc_hsmm.kernels.hazard import smoothing as shifted_smoothing
from pymc_hsmm.kernels.tables import Tables


def keep_work_arrays() -> None:
    """Once glibc has freed a block this large, it keeps the kernels' work arrays between calls.

    Otherwise it returns them to the system, and every page is faulted in again.
    """
    np.empty(30 * 2**20, "uint8")


@uninterrupted
def draw_path(tables: Tables, maximise: bool, seed: int) -> PathDraw:
    """Draw all states and durations in one block, or with `maximise` find the best path."""
    if not maximise and geometric.may_apply(tables):
        drawn = geometric.draw_path(tables, seed)
        if drawn.status != geometric.DECLINED:
            return drawn
    return (shifted_paths if tables.shift.size else paths).draw_path(tables, maximise, seed)


@uninterrupted
def smooth(tables: Tables, gradient: bool = False, steady: bool = False) -> Expectations:
    """Run forward-backward. Without `gradient`, the derivatives in the law may be left out.

    With `steady` the caller needs none in `log_alpha`, and of `log_mu` only each sequence's sum.
    """
    if (steady or not gradient) and geometric.may_apply(tables):
        found = geometric.smooth(tables)
        if found.status != geometric.DECLINED:
            return found
    if tables.shift.size:
        return shifted_smoothing.smooth(tables, gradient)
    return smoothing.smooth(tables)


@uninterrupted
def predict_states(tables: Tables) -> filtering.Filtered:
    """Run the forward filter."""
    return (shifted_filtering if tables.shift.size else filtering).predict_states(tables)
