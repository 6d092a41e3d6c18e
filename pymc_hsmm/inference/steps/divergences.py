"""One `diverging` flag for a sweep.

If several steps each report the flag, PyMC gives it an extra axis, which ArviZ cannot plot.
"""

from collections.abc import Sequence
from typing import Any

from pymc_hsmm.inference.pymc_internals import Stats, drop_stat

DIVERGING = "diverging"


class SharesDivergences:
    """A step that can leave the reporting of its divergences to a later step of the sweep."""

    flags: list[bool] | None = None  # of the sweep under way, which all its steps hold in common
    reports = True

    def shared_stats(self, stats: Stats) -> Stats:
        """Return the stats of an update as this step reports them."""
        if self.flags is None:
            return stats
        self.flags.append(bool(stats[0].pop(DIVERGING)))
        if self.reports:
            stats[0][DIVERGING] = any(self.flags)
            self.flags.clear()
        return stats


def share_divergences(steps: Sequence[Any]) -> None:
    """Make the last of the steps that can diverge report for them all."""
    sharing = [x for x in steps if isinstance(x, SharesDivergences)]
    sharing = [x for x in sharing if DIVERGING in x.stats_dtypes_shapes]  # type: ignore[attr-defined]
    if len(sharing) < 2:
        return
    flags: list[bool] = []
    for step in sharing:
        step.flags = flags
    for step in sharing[:-1]:
        step.reports = False
        drop_stat(step, DIVERGING)
