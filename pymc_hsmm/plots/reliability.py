"""Do events happen as often as their forecasts said?"""

import numpy as np
import pandas as pd

from pymc_hsmm.plots.style import GREY, Panels, colour, panels, text

_EDGES = np.linspace(0, 1, 11)[1:-1]
_LEAST = 5  # forecasts behind a point


def plot_reliability(events: pd.DataFrame, *, ax: Panels = None) -> np.ndarray:
    """Plot how often each event happened against its forecast chance, in tenths.

    Honest chances lie on the diagonal. A point's area follows its number of forecasts, and one of
    fewer than five is left out.

    Parameters
    ----------
    events : DataFrame
        The result of `backtest` with `kind="events"` or `kind="exceedance"`.
    ax : Axes or sequence of Axes, optional
        One for each event, or a single one for the first.

    Returns
    -------
    ndarray of Axes
    """
    if not isinstance(events, pd.DataFrame) or not {"chance", "outcome"} <= set(events.columns):
        raise ValueError('Give the result of backtest(..., kind="events") or "exceedance".')
    by_event = list(events.dropna(subset="outcome").groupby(level="event", sort=False))
    if not by_event:
        raise ValueError("No forecast has an outcome: too many readings are missing.")
    size = (3.2, 3.3) if len(by_event) > 1 else (4.4, 4.4)
    axes = panels(ax, len(by_event), 4, size, sharey=True)
    for panel, (event, rows) in zip(axes, by_event, strict=False):
        panel.axline((0, 0), slope=1, color=GREY, lw=0.8)
        for k, (horizon, own) in enumerate(rows.groupby(level="horizon")):
            bins = own.groupby(np.digitize(own["chance"], _EDGES))
            kept = bins.size() >= _LEAST
            x, y = bins["chance"].mean()[kept], bins["outcome"].mean()[kept]
            panel.plot(x, y, color=colour(k), lw=1, label=f"{horizon} step{'s' * (horizon != 1)}")
            panel.scatter(x, y, 6 + 150 * bins.size()[kept] / len(own), color=colour(k))
        panel.set(title=text(event), xlabel="forecast chance", xlim=(-0.04, 1.04))
        panel.set_ylim(-0.04, 1.04)
        if events.attrs.get("known_covariates"):
            note = "given the covariates\nthat really came"
            panel.text(1, 0, note, ha="right", va="bottom", fontsize="small", color=GREY)
    axes[0].set_ylabel("how often it happened")
    axes[0].legend(title="within", frameon=False, fontsize="small", loc="upper left")
    return axes
