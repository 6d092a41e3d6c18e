"""What all plots share. The numbers that they draw are tested in `support/odd/plots.py`."""

import matplotlib.pyplot as plt
import numpy as np
import pytest
from matplotlib.colors import to_hex

import lakes
import pymc_hsmm as hsmm
from pymc_hsmm.plots.style import colour


@pytest.mark.slow
def test_plots_share_colours_and_take_axes():
    idata, _, _ = lakes.fitted()
    expected = [colour(j).lower() for j in range(3)]
    axes = hsmm.plot_states(idata, zoom=("2018-04-15", "2018-04-18"), max_draws=4)
    assert [to_hex(line.get_color()) for line in axes[2].lines] == expected
    assert len(axes[2].lines[0].get_xdata()) == 96
    assert [
        to_hex(ax.lines[0].get_color()) for ax in hsmm.plot_durations(idata, max_draws=4)
    ] == expected
    effects = hsmm.plot_effects(idata, max_draws=20)
    assert [ax.get_xlabel() for ax in effects] == ["air_temp", "wind_speed"]
    assert (np.diff(effects[0].lines[0].get_ydata()) > 0).all()
    draws = hsmm.forecast(idata, 12, max_draws=20, random_seed=0)
    for plot in (
        hsmm.plot_coefficients,
        hsmm.plot_residuals,
        lambda i, ax: hsmm.plot_forecast(i, draws, ax=ax),
    ):
        ax = plt.subplots()[1]
        plot(idata, ax=ax)
        assert ax.has_data()
    plt.close("all")
