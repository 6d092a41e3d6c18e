"""The numbers that the public functions return. These are trials of `odd.answers`."""

import re
import tempfile

import numpy as np
import pandas as pd
from scipy import linalg, stats
from scipy.special import logsumexp, softmax

import pymc_hsmm as hsmm
from odd.definitions import Sequence, held_row, mean_stays
from odd.pairs import (
    Pair,
    answers_for,
    averaged,
    fitted,
    jacobians,
    log_effects,
    mean_length,
    quantile_range,
    some_paths,
    stay_table,
    time_left_of,
    unit_of,
    with_interval,
)
from odd.worlds import NOISES
from oracles import assert_frequencies
from pymc_hsmm._compat import group

N_SIMULATED = 300


@answers_for()
def starts(told):
    """A sampler must be able to start: no prior and no reading may be impossible there."""
    if told.ready_made:
        model = told.model
        logps = model.compile_fn(model.logp(sum=False), inputs=model.value_vars)(
            model.initial_point(0)
        )
        yield Pair("a finite logp", all(np.isfinite(x).all() for x in logps), True)


@answers_for("score")
def scores(told):
    world, frames = told.world, [told.world.other, *told.world.sequences[1:]]
    lengths = None if told.ready_made else [len(x) for x in frames]
    data = pd.concat(map(told.rows, frames))
    found = hsmm.score(told.fit(), data, told.model, lengths=lengths)
    if told.ready_made:
        assert found.index.tolist() == list(told.labels[: len(frames)])
    # Known states are no part of a new sequence's score.
    frames = [x.assign(known=np.nan) for x in frames]
    logliks = [[Sequence(world, draw, x).loglik for x in frames] for draw in world.draws]
    found += [jacobians(told, [x]).sum() for x in frames]
    yield Pair("score", found, logsumexp(logliks, axis=0) - np.log(len(logliks)))


@answers_for("compute_log_likelihood")
def pointwise_terms(told):
    world = told.world
    for kind in ("leave_one_out", "one_step"):
        result = hsmm.compute_log_likelihood(told.fit(), told.model, kind=kind).log_likelihood["y"]
        defined, kept = [], []
        for draw in world.draws:
            for own, going in zip(fitted(world, draw), fitted(world, draw, True), strict=True):
                keep = own.scored | own.frame["known"].notna().to_numpy()
                if kind == "leave_one_out":
                    terms = [own.loglik - own.without(t).loglik for t in range(own.n)]
                else:
                    terms = np.diff([*logsumexp(going.so_far, axis=0)[:-1], own.loglik])
                    keep[-1] |= not world.right_censored
                defined += list(np.asarray(terms)[keep])
                kept += list(keep)
        found = result.values[0][:, told.by_sequence(result)]
        found += jacobians(told, world.sequences)[kept[: len(world.frame)]]
        yield Pair(kind, found.ravel(), defined, 2e-4)


@answers_for("pseudo_residuals")
def residuals(told):
    world = told.world
    result = hsmm.pseudo_residuals(told.fit(), told.model, scale="uniform", random_seed=0)["y"]

    def bounds(draw):
        each = [
            (softmax(x.so_far[:, :-1], 0) * x.by_path[1:]).sum(1) for x in fitted(world, draw, True)
        ]
        return np.hstack(each)

    below, up_to = averaged(world, bounds)
    scored = np.concatenate([x.scored for x in fitted(world, world.draws[0])])
    found = result.values[told.by_sequence(result)]
    assert np.isnan(found[world.frame["y"].isna()]).all()
    if world.family != "vonmises":  # where a circle begins is a convention
        middle, slack = (below + up_to) / 2, (up_to - below) / 2
        yield Pair("residuals", found[scored], middle[scored], slack[scored])


@answers_for("state_probabilities")
def probabilities(told):
    world = told.world

    def ask(**options):
        result = hsmm.state_probabilities(told.fit(), told.model, **options)
        places = told.by_sequence(result)
        steps = [*world.frame.index, *(world.later.index if "new_data" in options else ())]
        assert result.indexes[result.dims[0]][places].tolist() == told.times(steps).tolist()
        return result.sel(state=told.names).values[places]

    def smoothed(sequences):
        return np.vstack([x.chances(softmax(x.joint)) for x in sequences])

    def filtered(draw):
        return np.vstack(
            [x.chances(softmax(x.so_far[:, 1:], 0)) for x in fitted(world, draw, True)]
        )

    def with_later_rows(draw):
        *others, last = fitted(world, draw, True)
        return smoothed([*others, last.followed_by(world.later)])

    yield Pair("smoothed", ask(), averaged(world, lambda draw: smoothed(fitted(world, draw))))
    yield Pair("filtered", ask(filtered=True), averaged(world, filtered))
    yield Pair("new_data", ask(new_data=told.rows(world.later)), averaged(world, with_later_rows))
    n = len(world.other)
    other = world.other.assign(known=np.nan)
    found = hsmm.state_probabilities(told.fit(), told.model, new_data=told.rows(other), lengths=[n])
    defined = averaged(world, lambda draw: smoothed([Sequence(world, draw, other)]))
    np.testing.assert_allclose(found.sel(state=told.names)[-n:], defined, atol=1e-6)


@answers_for("viterbi", "recover_states")
def decoding(told):
    world, draw = told.world, told.world.draws[0]
    sequences, best = fitted(world, draw), hsmm.viterbi(told.fit([draw]), told.model)
    places = told.by_sequence(best)
    found = [told.names.index(name) for name in best["state_name"].values[places]]
    assert found == told.states[best.values[places]].tolist()
    yield Pair("viterbi", found, np.concatenate([x.paths[x.joint.argmax()] for x in sequences]))
    drawn = hsmm.recover_states(told.fit([draw] * N_SIMULATED), told.model, random_seed=0)
    last = sequences[-1]
    paths = told.states[group(drawn)["states"].values[0][:, places[-last.n :]]]
    assert_frequencies(paths, last.paths, last.joint)


@answers_for("segments", "time_in_states")
def stays(told):
    world, paths = told.world, some_paths(told.world)
    table, defined = hsmm.segments(told.fit(paths=paths), told.model), stay_table(world, paths)
    table["number"] = np.array(told.sequences)[table["sequence"]]
    if told.ready_made:
        assert table["site"].tolist() == [told.labels[i] for i in table["number"]]
    table = table.sort_values(["draw", "number", "start_step"])
    assert table["start"].tolist() == told.times(defined["start"]).tolist()
    assert table["state"].tolist() == [told.names[j] for j in defined["state"]]
    assert table["left_censored"].tolist() == defined["caught"].tolist()
    assert table["right_censored"].tolist() == (defined["last"] & world.right_censored).tolist()
    yield Pair("segments", table[["length", "rate"]], defined[["length", "rate"]])
    shares = hsmm.time_in_states(told.fit(paths=paths), told.model)
    for place, number in enumerate(told.sequences):
        own = shares.loc[told.labels[number] if told.ready_made else place].loc[told.names]
        stays = table[table["number"] == number].groupby(["draw", "state"])["length"]
        steps, counts = (
            x.unstack().reindex(columns=told.names).fillna(0) for x in (stays.sum(), stays.count())
        )
        expected = with_interval(steps / len(world.sequences[number]))
        np.testing.assert_allclose(own[["mean", "lower", "upper"]], expected)
        np.testing.assert_allclose(own["n_stays"], counts.mean())


@answers_for("summary")
def summaries(told):
    world, paths = told.world, some_paths(told.world)
    table = hsmm.summary(told.fit(paths=paths), told.model, prob=0.9)
    numbers, stays = table[["mean", "lower", "upper"]], stay_table(world, paths)
    name = "p" if world.family == "bernoulli" else "mu"
    if world.family != "vonmises":
        found = numbers.loc["emissions"].loc[[f"{name}[{x}]" for x in told.names]] / told.y_unit
        yield Pair(name, found, with_interval([draw[name] for draw in world.draws]))
    for j, state in enumerate(told.names):
        own = [stays[(stays["draw"] == i) & (stays["state"] == j)] for i in range(len(world.draws))]
        defined = {
            "n_stays": [len(x) for x in own],
            "share_of_time": [x["length"].sum() / len(world.frame) for x in own],
            "mean_length": [mean_length(x) for x in own if len(x)] or [np.nan],
            "mean_rate": [x["rate"].mean() for x in own if len(x)] or [np.nan],
        }
        for name, values in defined.items():
            yield Pair(name, numbers.loc["stays", f"{name}[{state}]"], with_interval(values))
    for role, measure in [("duration", "percent_longer"), ("hazard", "odds_ratio")]:
        effects = with_interval(log_effects(world, role))
        for (i, j), _ in np.ndenumerate(effects[..., 0] if world.terms[role] else np.zeros((0, 0))):
            name = "effects", f"{measure}[{told.names[j]}, {world.terms[role][i]}]"
            if role == "duration" and not world.acts[j, i]:
                assert name not in table.index
                continue
            per_unit = np.minimum(effects[i, j] / unit_of(told, role, i), 600)
            defined = 100 * np.expm1(per_unit) if role == "duration" else np.exp(per_unit)
            np.testing.assert_allclose(numbers.loc[name], defined, rtol=2e-3, err_msg=name[1])
            words = "% longer" if role == "duration" else "end sooner"
            assert (words in table.loc[name, "note"]) == (effects[i, j, 0] > 0)
            assert table.loc[name, "excludes_zero"] == (effects[i, j, 1:].prod() > 0)


@answers_for("exit_times", "jump_probabilities", "long_run_shares")
def exit_times(told):
    world = told.world
    used = " ".join(term for terms in world.terms.values() for term in terms)
    values = {"a": 2.5, "b": -0.7, "f": "v"}
    values = {name: x for name, x in values.items() if re.search(rf"\b{name}\b", used)}
    cases = [{}, *({name: x} for name, x in values.items()), values]
    for conditions, own in [(x, None) for x in cases] + [(values, 0)] * world.grouped:
        given = {k: x if k == "f" else x * told.x_unit for k, x in conditions.items()}
        given |= {} if own is None else {"site": told.labels[own]}
        rows = [held_row(world, role, conditions) for role in ("duration", "hazard")]
        defined = [mean_stays(world, draw, *rows, own) for draw in world.draws]
        found = hsmm.exit_times(told.fit(), told.model, given).loc[told.names]
        yield Pair(f"exit_times {given}", found, with_interval(defined))
        row = held_row(world, "jumps", conditions)
        jumps = np.array([draw["P"] * np.exp(draw["gamma"] @ row) for draw in world.draws])
        jumps /= jumps.sum(axis=-1, keepdims=True)
        found = hsmm.jump_probabilities(told.fit(), told.model, given, draws=True)
        yield Pair("jumps", found.sel(state=told.names, next_state=told.names)[0], jumps)
        time = np.array([linalg.null_space(x.T - np.eye(world.k))[:, 0] for x in jumps]) * defined
        found = hsmm.long_run_shares(told.fit(), told.model, given).loc[told.names]
        yield Pair("shares", found, with_interval(time / time.sum(axis=1, keepdims=True)))


def follows_the_last(told, labels):
    if told.ready_made:
        assert labels["site"] == told.labels[len(told.sequences) - 1]


@answers_for("forecast", "reach_probability")
def forecasts(told):
    world, draw = told.world, told.world.draws[0]
    ahead = [fitted(world, x, True)[-1].followed_by(world.future) for x in world.draws]
    chances = hsmm.reach_probability(told.fit(), told.names[1], [1, 2], told.model, told.future(2))
    follows_the_last(told, chances.attrs)
    reached = np.logical_or.accumulate(ahead[0].paths[:, -2:] == 1, axis=1)
    yield Pair("reach", chances, with_interval([softmax(x.joint) @ reached for x in ahead]))

    idata, own = told.fit([draw] * N_SIMULATED), ahead[0]
    result = hsmm.forecast(idata, 2, told.model, told.future(2), random_seed=0)
    follows_the_last(told, result)
    assert result.indexes["time"].tolist() == told.times(world.future.index).tolist()
    if len(told.sequences) == 1:  # no rows say what the times are
        held = hsmm.forecast(told.fit(), 2, told.model, random_seed=0)
        assert held.indexes["time"].tolist() == told.times(world.future.index).tolist()
    paths, pairs = told.states[result["states"].values[0]], own.paths[: world.k**2, -2:]
    assert_frequencies(paths, pairs, logsumexp(own.joint.reshape(-1, len(pairs)), axis=0))
    if np.isnan(own.y[-3]) and world.family in NOISES and world.family != "ar1":
        return  # a forecast simulates through a last gap, which only `ar1` also sums out exactly
    # Given its path, the second reading lies at a uniform place within its distribution.
    places, rng = [], np.random.default_rng(0)
    for path, y in zip(paths[:100], result["y"].values[0] / told.y_unit, strict=False):
        _, below, up_to = own.reading(np.r_[own.y[:-2], y], own.n - 1, path[1], path[0] != path[1])
        places.append(below + rng.random() * (up_to - below))
    assert stats.kstest(places, "uniform").pvalue > 1e-5


@answers_for("time_left", "next_state")
def outlooks(told):
    world = told.world
    chances, following = time_left_of(world, world.future[:1])
    found = hsmm.next_state(told.fit(), told.model, told.future(1))
    follows_the_last(told, found.attrs)
    yield Pair("next_state", found.loc[told.names], with_interval(following), 1e-5)
    left = hsmm.time_left(told.fit(), told.model, told.future(1), random_seed=0)
    follows_the_last(told, left.attrs)
    yield Pair("present", left.loc[told.names, "probability"], chances.sum(axis=(1, 2)), 0.02)
    for name, pmf in [("age", chances.sum(axis=(0, 2))), ("mean", chances.sum(axis=(0, 1)))]:
        steps = np.arange(pmf.size)
        error = np.sqrt(pmf @ (steps - pmf @ steps) ** 2 / 20_000)
        yield Pair(name, left.loc["overall", name], pmf @ steps, 5 * error + 1e-3)
    for name, level in [("lower", 0.05), ("median", 0.5), ("upper", 0.95)]:
        yield Pair(name, left.loc["overall", name], *quantile_range(pmf, level))


@answers_for("backtest")
def backtests(told):
    world, later = told.world, told.world.later
    options = {"horizons": 1, "every": 1, "known_covariates": True, "progressbar": False}
    found = hsmm.backtest(told.fit(), told.rows(later), told.model, random_seed=0, **options)
    follows_the_last(told, found.attrs)
    assert found.index.tolist() == told.times(later.index - 1).tolist()
    whole = [fitted(world, draw, True)[-1].followed_by(later) for draw in world.draws]
    terms = [np.diff(logsumexp(x.so_far, axis=0))[-len(later) :] for x in whole]
    defined = np.where(later["y"].isna(), np.nan, logsumexp(terms, axis=0) - np.log(len(terms)))
    found = found[1] + jacobians(told, [whole[0].frame])[-len(later) :]
    yield Pair("backtest", found, defined)


@answers_for("relabel")
def relabelling(told):
    """Whatever it does to the labels, the states of each draw keep their probabilities."""
    world, draw = told.world, told.world.draws[0]
    name = "p" if world.family == "bernoulli" else "mu"
    idata = hsmm.relabel(told.fit([draw]), told.model, key=name)
    levels = group(idata)[name].values[0, 0] / told.y_unit
    order = np.abs(levels - draw[name][:, None]).argmin(axis=1)
    apart = not world.acts.all() or world.frame["known"].notna().any()
    apart |= world.forbidden_start and told.ready_made
    if not (apart or world.forbidden_start or world.family == "vonmises"):
        assert (np.diff(levels) > 0).all()
    result = hsmm.state_probabilities(idata, told.model)
    defined = np.vstack([x.chances(softmax(x.joint)) for x in fitted(world, draw)])
    yield Pair("relabelled", result.values[told.by_sequence(result)][:, order], defined)


@answers_for("save_results", "load_results")
def storing(told):
    if not told.ready_made:
        return
    with tempfile.TemporaryDirectory() as folder:
        hsmm.save_results(folder, told.fit(), told.model)
        result = hsmm.state_probabilities(hsmm.load_results(folder).idata)
    defined = averaged(
        told.world,
        lambda draw: np.vstack([x.chances(softmax(x.joint)) for x in fitted(told.world, draw)]),
    )
    yield Pair("stored", result.sel(state=told.names).values[told.by_sequence(result)], defined)
