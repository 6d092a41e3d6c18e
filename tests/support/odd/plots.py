"""The numbers that the plots draw, read back from their lines: trials of `odd.answers`."""

import matplotlib.pyplot as plt
import numpy as np
from scipy.special import softmax

import pymc_hsmm as hsmm
from odd.definitions import DAYS, duration_coefficients, held_row, mean_stays, survival
from odd.pairs import Pair, answers_for, averaged, fitted, some_paths
from odd.worlds import DURATIONS
from oracles import stays_of


def lines_of(told, ax):
    """Return the (x, y) points of each of the world's states."""
    by_label = {line.get_label(): line.get_xydata() for line in ax.lines}
    return [by_label[x if isinstance(x, str) else f"state {x}"] for x in told.names]


def leaving_chances(world, draw, conditions):
    """Return the chance that a stay ends at each age, as (state, age)."""
    rates = np.exp(
        duration_coefficients(world, draw, None) @ np.r_[1, held_row(world, "duration", {})]
    )
    shifts = draw["beta_hazard"] @ held_row(world, "hazard", conditions)
    cases = zip(rates, draw["alpha"], shifts, strict=True)
    tails = np.array([survival(DURATIONS[world.durations](*x[:2], DAYS), x[2]) for x in cases])
    return 1 - tails[:, 1:] / tails[:, :-1]


@answers_for("plot_effects", "plot_hazards", "plot_coefficients")
def plots_of_effects(told):
    world, idata = told.world, told.fit(paths=some_paths(told.world))
    if "b" in [*world.terms["duration"], *world.terms["hazard"]]:
        [ax] = hsmm.plot_effects(idata, told.model, "b")
        rows = [
            [held_row(world, role, {"b": b}) for role in ("duration", "hazard")]
            for b in np.unique(world.frame["b"])
        ]
        defined = averaged(world, lambda draw: [mean_stays(world, draw, *x) for x in rows])
        yield Pair("effects", [x[:, 1] for x in lines_of(told, ax)], defined.T)

    ax = hsmm.plot_hazards(idata, told.model)[0]
    defined = averaged(world, lambda draw: leaving_chances(world, draw, {}))
    for j, (ages, found) in enumerate(x.T for x in lines_of(told, ax)):
        yield Pair("hazards", found, defined[j, ages.astype(int) - 1])

    if world.terms["duration"] and world.acts.all():
        ax = hsmm.plot_coefficients(idata, told.model)
        points = np.array([x.get_offsets()[:, 0] for x in ax.collections[1::2]])
        defined = averaged(world, lambda x: np.hstack([x["beta"][:, 1:], x["beta_hazard"]]))
        yield Pair("coefficients", points[np.argsort(told.states)], defined)
    plt.close("all")


@answers_for("plot_durations")
def plots_of_stays(told):
    world, paths = told.world, some_paths(told.world)
    axes = hsmm.plot_durations(told.fit(paths=paths), told.model)[np.argsort(told.states)]
    for j, ax in enumerate(axes):
        if world.terms["hazard"] or not ax.lines:  # a stay would meet the next sequence's weather
            continue
        grid, found = ax.lines[0].get_xydata().T
        curves = []
        for draw, own in zip(world.draws, paths, strict=True):
            tails = [
                survival(x.log_pmf(start, j))[grid.astype(int) - 1]
                for x, path in zip(fitted(world, draw), own, strict=True)
                for start, _, state in stays_of(path)
                if state == j and not (start == 0 and world.left_censored)
            ]
            curves += [np.mean(tails, axis=0)] if tails else []
        yield Pair("durations", found, np.mean(curves, axis=0))
    plt.close("all")


@answers_for("plot_states", "plot_residuals", "plot_forecast")
def plots_of_the_series(told):
    world, idata = told.world, told.fit()
    ax = hsmm.plot_states(idata, told.model)[0]
    if told.ready_made and len(told.sequences) > 1:
        assert [x.get_text() for x in ax.texts] == [
            f"site {told.labels[i]}" for i in told.sequences
        ]
    places = told.by_sequence(hsmm.viterbi(idata, told.model))
    chances = averaged(
        world, lambda draw: np.vstack([x.chances(softmax(x.joint)) for x in fitted(world, draw)])
    )
    own = chances.argmax(axis=1) == np.arange(world.k)[:, None]
    found = np.array([x[places, 1] for x in lines_of(told, ax)]) / told.y_unit
    clear = np.diff(np.sort(chances)[:, -2:]).ravel() > 1e-9  # a tie may take either colour
    yield Pair("states", found[:, clear], np.where(own, world.frame["y"], np.nan)[:, clear])

    points = hsmm.plot_residuals(idata, told.model)[0].lines[0].get_ydata()
    residuals = hsmm.pseudo_residuals(idata, told.model, random_seed=0)["y"]
    np.testing.assert_allclose(points, residuals)

    draws = hsmm.forecast(idata, 2, told.model, told.future(2), random_seed=0)
    ax = hsmm.plot_forecast(idata, draws, told.model)[0]
    if told.ready_made and len(told.sequences) > 1:
        assert ax.get_title("left") == f"site {told.labels[len(told.sequences) - 1]}"
    for line in (x for x in ax.lines if x.get_label() == "median"):
        np.testing.assert_allclose(line.get_ydata(), np.median(draws["y"], axis=(0, 1)))
    plt.close("all")


@answers_for("plot_emissions")
def plots_of_readings(told):
    """Each state's curve is its density, times its share of the readings."""
    world = told.world
    [ax] = hsmm.plot_emissions(told.fit(), told.model)
    plain = not (world.terms["mean"] or world.grouped or np.isfinite(world.limits).any())
    if plain and world.family not in ("drifting_ar1", "vonmises"):
        chances = averaged(
            world,
            lambda draw: np.vstack([x.chances(softmax(x.joint)) for x in fitted(world, draw)]),
        )
        shares = chances[world.frame["y"].notna()].mean(axis=0)
        for j, points in enumerate(lines_of(told, ax)):
            grid, found = points[:: len(points) // 8 + 1].T
            first = [fitted(world, draw)[0] for draw in world.draws]  # a first reading has no past
            logs = [[x.reading([y], 0, j, False)[0] for y in grid / told.y_unit] for x in first]
            density = np.exp(logs).mean(axis=0) / told.y_unit
            defined = shares[j] * density * (grid if ax.get_xscale() == "log" else 1)
            np.testing.assert_allclose(found, defined, rtol=1e-5, atol=1e-9 / told.y_unit)
    plt.close("all")
    yield from ()
