"""Every public answer, set against its definition, and against itself in another telling.

Each trial is a generator. Called with a `Telling`, it asks the package, puts the answer back into
the world's own units, labels and orders, and yields it beside its definition. `trial` runs one for
a plain telling and for an odd one, so both must meet the definition, and each other.

In `tests`, `python -m odd.answers FIRST LAST` tries a range of seeds, and prints a line for each.
"""

import re
import sys
import tempfile
import warnings
from typing import NamedTuple

import numpy as np
import pandas as pd
import pytensor
from pytensor.compile import Mode
from scipy import stats
from scipy.special import logsumexp, softmax

import pymc_hsmm as hsmm
from odd.definitions import Sequence, held_row, mean_stays, survival
from odd.telling import Telling
from odd.worlds import generate
from oracles import assert_frequencies, stays_of
from pymc_hsmm._compat import group
from pymc_hsmm.analysis.fit import Fit
from pymc_hsmm.cli.answer import Answers
from pymc_hsmm.cli.regimes import describe_regimes

TRIALS = {}  # each with the public functions that it answers for
N_SIMULATED = 300


class Pair(NamedTuple):
    """An answer and its definition. `slack` allows for simulation, or for rounding in words."""

    what: str
    found: object
    defined: object
    slack: object = 0.0


def answers_for(*names):
    def register(function):
        TRIALS[function] = names
        return function

    return register


def fitted(world, draw, goes_on=None):
    goes_on = world.right_censored if goes_on is None else goes_on
    return [Sequence(world, draw, frame, goes_on) for frame in world.sequences]


def averaged(world, define):
    return np.mean([define(draw) for draw in world.draws], axis=0)


def with_interval(values, prob=0.9):
    bounds = np.quantile(values, [(1 - prob) / 2, (1 + prob) / 2], axis=0)
    return np.stack([np.mean(values, axis=0), *bounds], axis=-1)


def jacobians(told, frames):
    return np.log(told.y_unit) * np.concatenate([told.world.has_density(x) for x in frames])


def some_paths(world):
    """Draw a path of each sequence for each draw, the same in every telling."""
    rng = np.random.default_rng(0)
    return [
        [rng.choice(x.paths, p=softmax(x.joint)) for x in fitted(world, draw)]
        for draw in world.draws
    ]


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


def stay_table(world, paths):
    """List the stays of these paths, each with the length that it is expected to reach."""
    rows = []
    for number, (draw, own) in enumerate(zip(world.draws, paths, strict=True)):
        sequences = fitted(world, draw)
        shift = np.vstack([x.shifts for x in sequences]).mean(axis=0)
        for i, (x, path) in enumerate(zip(sequences, own, strict=True)):
            for start, length, j in stays_of(path):
                tail = survival(x.log_pmf(start, j), shift[j])
                last, caught = start + length == x.n, start == 0 and world.left_censored
                whole = length - 1 + tail[length - 1 :].sum() / tail[length - 1] if last else length
                general = not world.ready_made
                rate = survival(x.log_pmf(start, j)).sum() if general else x.rates[start, j]
                rows.append((number, i, start, j, length, rate, caught, last, whole, tail.sum()))
    names = [
        "draw",
        "number",
        "start",
        "state",
        "length",
        "rate",
        "caught",
        "last",
        "whole",
        "mean",
    ]
    return pd.DataFrame(rows, columns=names)


def mean_length(stays):
    counted = stays[~stays["caught"]]
    return counted["whole"].mean() if len(counted) else stays["mean"].mean()


@answers_for("segments")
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


def log_effects(world, role):
    """Return the log ratio per standard deviation of each term, as (draw, term, state)."""
    entry, during = (held_row(world, x, {}) for x in ("duration", "hazard"))
    if role == "hazard":
        return np.array([draw["beta_hazard"].T for draw in world.draws])
    sd = np.sqrt(1 - 1 / len(world.frame))  # of a standardised column
    moves = np.eye(len(entry)) * sd / 2

    def effect(draw, move):
        low, high = (mean_stays(world, draw, entry + side * move, during) for side in (-1, 1))
        return np.log(high / low) / sd

    return np.array([[effect(draw, move) for move in moves] for draw in world.draws])


def unit_of(told, role, i):
    """Return how many of the user's units make one standard deviation of a term."""
    frames = [told.rows(x) for x in told.world.sequences]
    return np.vstack([told.world.columns(role, x) for x in frames])[:, i].std(ddof=1)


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


@answers_for("exit_times")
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
    paths, pairs = told.states[result["states"].values[0]], own.paths[: world.k**2, -2:]
    assert_frequencies(paths, pairs, logsumexp(own.joint.reshape(-1, len(pairs)), axis=0))
    # Given its path, the second reading lies at a uniform place within its distribution.
    places, rng = [], np.random.default_rng(0)
    for path, y in zip(paths[:100], result["y"].values[0] / told.y_unit, strict=False):
        _, below, up_to = own.reading(np.r_[own.y[:-2], y], own.n - 1, path[1], path[0] != path[1])
        places.append(below + rng.random() * (up_to - below))
    assert stats.kstest(places, "uniform").pvalue > 1e-5


def time_left_of(world, future):
    """Return the chance of each (state, age, steps left), and of each (draw, next state)."""
    endings = [fitted(world, draw, True)[-1].ending(future) for draw in world.draws]
    following = [np.einsum("jm,mjk->k", chances.sum(axis=1), jumps) for chances, jumps in endings]
    return np.mean([chances for chances, _ in endings], axis=0), following


def quantile_range(pmf, level, slack=0.02):
    """Return the middle and half the width of the quantiles within `slack` of a level."""
    low, high = np.searchsorted(pmf.cumsum(), [level - slack, level + slack])
    return (low + high) / 2, (high - low) / 2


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


_NUMBER = r"(\d[\d,]*\.?\d*(?:e[−+]\d+)?)"
_LENGTH = rf"{_NUMBER} (step|minute|hour|day|month|year)s?"
_HOURS = {"minute": 1 / 60, "hour": 1, "day": 24, "month": 730.5, "year": 8766, "step": 1}
_STEPS = {"h": 1, "D": 24, "30min": 0.5, "MS": 730.5}


def _said(pattern, text):
    """Read a number out of a sentence; "over 99%" and "under 1%" count as 99 and 1."""
    return float(re.search(pattern, text)[1].replace(",", "").replace("−", "-"))


def _said_length(told, before, text):
    unit = re.search(before + _LENGTH, text)[2]
    return (
        _said(before + _LENGTH, text)
        * _HOURS[unit]
        / _STEPS[told.clock["freq"] if told.clock else "h"]
    )


@answers_for()
def sentences(told):
    """The numbers with which the report opens, to the two digits that it gives."""
    if not told.ready_made:
        return
    world, paths = told.world, some_paths(told.world)
    fit = Fit(told.fit(paths=paths), told.model)
    regimes = describe_regimes(fit, hsmm.state_probabilities(fit).values)
    passed = pd.DataFrame({"passed": True, "verdict": ""}, ["regimes", "covariates"])
    answers = Answers(fit, {}, regimes, passed, hsmm.summary(fit), 400)
    lines = {answer.key: answer.lines for answer in answers.all()}
    names = [regimes[i].name for i in np.argsort(told.states)]

    def about(key, subject):
        own = [
            x
            for x in lines[key]
            if subject in re.split(", | and ", x.subject) or x.subject == subject
        ]
        return own[0].text

    def shares(draw):
        return np.vstack([x.chances(softmax(x.joint)) for x in fitted(world, draw)]).mean(axis=0)

    stays = stay_table(world, paths)
    for j, share in enumerate(averaged(world, shares)):
        text = about("regimes", names[j])
        yield Pair("share", _said(rf"holds \D*{_NUMBER}%", text), 100 * share, 1.0)
        if len(own := stays[stays["state"] == j]):
            length = np.mean([mean_length(x) for _, x in own.groupby("draw")])
            yield Pair("length", _said_length(told, "stays? of ", text), length, 0.05 * length)

    subject = f"site {told.labels[len(told.sequences) - 1]}" * (len(told.sequences) > 1)
    chances, following = time_left_of(world, world.future[:0])
    present, text = chances.sum(axis=(1, 2)), about("present", subject)
    pattern = rf"{re.escape(names[present.argmax()])}(?:, with a probability of| at) \D*{_NUMBER}%"
    yield Pair("present", _said(pattern, text), 100 * present.max(), 1.0)
    middle, slack = quantile_range(chances.sum(axis=(0, 1)), 0.5)
    found = _said_length(told, "[Aa]bout ", about("end", subject))
    yield Pair("end", found, middle + 1, slack + 0.05 * (middle + 1))
    if world.k > 2:
        likeliest = np.mean(following, axis=0)
        pattern = rf"{re.escape(names[likeliest.argmax()])} at \D*{_NUMBER}%"
        yield Pair("next", _said(pattern, about("next", subject)), 100 * likeliest.max(), 1.0)

    for role, opening in [("duration", "If"), ("hazard", "While")]:
        effects = log_effects(world, role)
        for i, term in enumerate(world.terms[role]):
            for j in range(world.k):
                start = rf"{opening} {re.escape(term)} is higher by {_NUMBER}.* in "
                start += re.escape(f"{names[j]} ")
                own = [x.text for x in lines["covariates"] if re.match(start, x.text)]
                clear = np.quantile(effects[:, i, j], [0.025, 0.975]).prod() > 1e-20
                assert len(own) == (clear and not term.startswith("C(")), (term, j, own)
                for text in own:
                    change = _said(start, text) / unit_of(told, role, i)
                    ratio = np.exp(np.median(effects[:, i, j]) * change)
                    if role == "hazard" or "times as long" in text:
                        found = _said(rf"(?:multiplied by|lasts) {_NUMBER}", text)
                    else:
                        sign = 1 if "% longer" in text else -1
                        found = 1 + sign * _said(rf"is {_NUMBER}% ", text) / 100
                    np.testing.assert_allclose(found, ratio, rtol=0.05, err_msg=text)


def _require_close(pair, other, slack):
    found, other = np.asarray(pair.found, float), np.asarray(other, float)
    assert found.shape == other.shape, f"{pair.what}: shape {found.shape}, not {other.shape}"
    close = np.abs(found - other) <= slack + 1e-6 + 1e-5 * np.abs(other)
    close |= (found == other) | (np.isnan(found) & np.isnan(other))
    assert close.all(), f"{pair.what}: {found[~close][:4]}, not {other[~close][:4]}"


def trial(seed, function=None):
    """Return "exact", or "impossible" if no path has a density; raise for a fault."""
    world = generate(seed)
    function = function or list(TRIALS)[seed % len(TRIALS)]
    with warnings.catch_warnings(), np.errstate(all="ignore"):
        warnings.simplefilter("ignore", hsmm.FitWarning)
        if not all(np.isfinite(x.loglik) for draw in world.draws for x in fitted(world, draw)):
            return "impossible"
        results = []
        for told in (Telling.plain(world), Telling.odd(world, np.random.default_rng(seed))):
            try:
                results.append(list(function(told)))
                for pair in results[-1]:
                    _require_close(pair, pair.defined, pair.slack)
                for one, other in zip(results[0], results[-1], strict=False):
                    _require_close(other, one.found, 2 * np.asarray(one.slack))
            except Exception as error:
                error.add_note(f"{function.__name__} of {world}, told as {told}")
                raise
    return "exact"


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    pytensor.config.mode, pytensor.config.traceback__limit = Mode("py", "fast_compile"), 0
    for seed in range(*map(int, sys.argv[1:])):
        try:
            print(seed, trial(seed), flush=True)
        except Exception as error:
            message, notes = " ".join(str(error).split())[:200], getattr(error, "__notes__", [""])
            print(seed, "FAULT", type(error).__name__, message, "|", notes[-1], flush=True)
