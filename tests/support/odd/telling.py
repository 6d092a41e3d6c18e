"""Ways of writing one `World` down for the package. None of them may change an answer."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt
import xarray as xr

import pymc_hsmm as hsmm
from odd.worlds import ON_A_LINE, World
from pymc_hsmm._compat import with_groups

STATE_NAMES = [None, ["rest", "walk", "run"], ["1", "2", "3"], [1, 2, 3], [30, 10, 20]]
SEQUENCE_LABELS = [["p", "q", "r"], [1, 2, 3], [2019, 2003, 2011], [2, 1, 0]]
CLOCKS = [
    {"start": "2021-03-01", "freq": "h"},
    {"start": "2023-10-25", "freq": "D", "tz": "Europe/Paris"},  # the clock goes back on the 29th
    {"start": "2022-03-13", "freq": "30min", "tz": "America/Chicago"},
    {"start": "1999-09-01", "freq": "MS"},
]
STATE_AXES = {"P": (0, 1), "gamma": (0, 1), "beta_z": (1,), "beta_hazard_z": (1,), "mu_group": (1,)}
STATE_AXES |= dict.fromkeys(["nu", "mu_spread", "beta_spread", "beta_hazard_spread"], ())


def _shifted_poisson(rate, size):
    return 1 + pm.Poisson.dist(rate, size=size)


STAYS = {
    "negbinomial": hsmm.ZeroTruncatedNegativeBinomial.dist,
    "poisson": lambda rate, shape: hsmm.ZeroTruncatedPoisson.dist(rate),
    "geometric": lambda rate, shape: pm.Geometric.dist(1 / (1 + rate)),
    "shifted": lambda rate, shape: 1 + pm.Poisson.dist(rate),
    "at_least_two": lambda rate, shape: pm.Poisson.dist(rate) + 2,
    "binomial": lambda rate, shape: 1 + pm.Binomial.dist(4, rate / (1 + rate)),
    "moving_shape": lambda rate, shape: hsmm.ZeroTruncatedNegativeBinomial.dist(rate, shape + rate),
    "truncated": lambda rate, shape: pm.Truncated.dist(pm.Poisson.dist(rate), lower=1),
    "capped": lambda rate, shape: pm.Truncated.dist(pm.Poisson.dist(rate), lower=1, upper=5),
    "mixture": lambda rate, shape: pm.Mixture.dist(
        [0.3, 0.7], [pm.Geometric.dist(0.8), pm.Geometric.dist(1 / (1 + rate))]
    ),
    "weibull": lambda rate, shape: 1 + pm.DiscreteWeibull.dist(pt.exp(-1 / (1 + rate)), 1.5),
    "softmax": lambda rate, shape: (
        1 + pm.Categorical.dist(logit_p=pt.log(rate)[..., None] * np.arange(4))
    ),
    "custom": lambda rate, shape: pm.CustomDist.dist(rate, dist=_shifted_poisson),
}


@dataclass
class Telling:
    """A world as one user has it.

    Attributes
    ----------
    style : "ready-made", or how a hand-written model declares its readings
    states, sequences : the world's, in the order in which this user lists them
    y_unit, x_unit : what the readings and the covariates are multiplied by
    as_data : whether a hand-written model holds its designs as `pm.Data`, or as constants
    """

    world: World
    style: str
    states: np.ndarray
    sequences: list
    state_names: list | None = None
    labels: tuple = ("p", "q", "r")
    clock: dict | None = None
    y_unit: float = 1.0
    x_unit: float = 1.0
    as_data: bool = True

    @classmethod
    def plain(cls, world):
        style = "ready-made" if world.ready_made else "plain"
        return cls(world, style, np.arange(world.k), list(range(len(world.sequences))))

    @classmethod
    def odd(cls, world, rng):
        def one_of(options):
            return options[rng.integers(len(options))]

        styles = ["plain", "custom", "custom logp"] * world.by_hand
        told = cls(
            world,
            one_of(["ready-made"] * world.ready_made + styles),
            rng.permutation(world.k),
            rng.permutation(len(world.sequences)).tolist(),
            one_of(STATE_NAMES),
            one_of(SEQUENCE_LABELS),
            one_of(CLOCKS),
            x_unit=one_of([1e-3, 0.02, 1e4]),
            as_data=rng.random() < 0.5,
        )
        if world.family in [*ON_A_LINE, "gamma", "lognormal", "weibull"]:
            told.y_unit = one_of([2.0**-20, 2.0**10])  # so that a reading stays at its limit
        if not told.ready_made:  # it has no labels by which to follow another than the last
            told.sequences.sort(key=lambda number: number == len(world.sequences) - 1)
        return told

    @property
    def ready_made(self):
        return self.style == "ready-made"

    @property
    def names(self):
        """The name of each of the world's states."""
        listed = list(range(self.world.k)) if self.state_names is None else self.state_names
        return [listed[i] for i in np.argsort(self.states)]

    @property
    def lengths(self):
        return [len(self.world.sequences[i]) for i in self.sequences]

    def times(self, steps):
        if self.clock is None:
            return pd.Index(steps, name="step")
        return pd.date_range(periods=20, name="time", **self.clock)[np.asarray(steps)]

    def rows(self, frame):
        """Return some rows of the world in this user's units and labels."""
        told = frame.assign(
            y=frame["y"] * self.y_unit, site=[self.labels[i] for i in frame["number"]]
        )
        told[["a", "b"]] *= self.x_unit
        spelled = [int(x) if str(x).isdecimal() else x for x in self.names]  # as a file has them
        told["known"] = [np.nan if np.isnan(j) else spelled[int(j)] for j in frame["known"]]
        times = self.times(frame.index)
        if self.clock and len(self.world.sequences) == 1:  # with the calendar that it was made by
            times = pd.date_range(
                times[0], periods=len(times), freq=self.clock["freq"], name="time"
            )
        return told.drop(columns="number").set_axis(times)

    @cached_property
    def frame(self):
        return self.rows(pd.concat([self.world.sequences[i] for i in self.sequences]))

    def future(self, n):
        if not (self.ready_made or any(self.world.terms.values())):
            return None
        return self.rows(self.world.future[:n]).drop(columns=["y", "known"])

    def _formula(self, role):
        return " + ".join(x.removesuffix("[T.v]") for x in self.world.terms[role]) or None

    def _built(self):
        world, duration = self.world, self._formula("duration") or "1"
        if not world.acts.all():
            duration = dict.fromkeys(self.names[1:], duration)
        limits = [x * self.y_unit if np.isfinite(x) else None for x in world.limits]
        starts = (self.states >= world.forbidden_start).astype(int).tolist()
        return hsmm.build_model(
            self.frame,
            "y",
            duration,
            world.k,
            world.durations,
            {"init": f"Dirichlet({starts})"},
            **{role: self._formula(role) for role in ("hazard", "jumps", "mean")},
            emission=world.family,
            censored={"y": limits} if limits != [None, None] else None,
            sequence="site",
            group="site" if world.grouped else None,
            known_states="known" if world.frame["known"].notna().any() else None,
            state_names=self.state_names and self.state_names[: world.k],
            left_censored=world.left_censored,
            right_censored=world.right_censored,
        )

    def _linear(self, role, name, dims, **options):
        design = hsmm.duration_design(
            self.frame[self.world.terms[role]], lengths=self.lengths, **options
        )
        pm.modelcontext(None).add_coord(dims[-1], design.columns)
        weights = pm.Normal(name, dims=dims)
        design = pm.Data(f"{name}_x", design) if self.as_data else pt.as_tensor(design)
        return pt.tensordot(design, weights, axes=[[1], [weights.ndim - 1]])

    def _observe(self, states):
        world, y = self.world, self.frame["y"].to_numpy()
        name = "p" if world.family == "bernoulli" else "mu"
        prior = {"bernoulli": pm.Uniform, "poisson": pm.LogNormal}.get(world.family, pm.Normal)
        mean = prior(name, dims="state")[states]
        if terms := world.terms["mean"]:
            slopes = pm.Normal("slope", shape=(world.k, len(terms)))[states]
            given = self.frame[terms]
            effect = sum(
                slopes[:, i] * (pm.Data(x, given[x].to_numpy()) - given[x].mean()) / given[x].std()
                for i, x in enumerate(terms)
            )
            mean = mean * pt.exp(effect) if world.family == "poisson" else mean + effect
        params = [mean]
        if world.family in ON_A_LINE:
            params.append(pt.sqrt(pm.LogNormal("sigma2", dims="state")[states]))
        if world.family == "ar1":
            rho = pm.Uniform("rho", -1, 1, dims="state")[states]
            return hsmm.AutoregressiveNormal("y", *params, rho, self.lengths, observed=y)
        law = {"poisson": pm.Poisson, "bernoulli": pm.Bernoulli}.get(world.family, pm.Normal)
        names = ["p" if law is pm.Bernoulli else "mu", "sigma", "nu"]
        if world.family == "student":
            law, params = pm.StudentT, [*params, pm.LogNormal("nu")]

        def dist(*given):
            return law.dist(**dict(zip(names, given[:-1], strict=False)), size=given[-1])

        if self.style == "plain":
            return law("y", **dict(zip(names, params, strict=False)), observed=y)
        own = {"logp": lambda value, *given: pm.logp(dist(*given, None), value)}
        own |= {"logcdf": lambda value, *given: pm.logcdf(dist(*given, None), value)}
        own = own if self.style == "custom logp" else {}
        return pm.CustomDist("y", *params, dist=dist, observed=y, **own)

    def _written(self):
        world, listed = self.world, [self.names[j] for j in self.states]
        coords = {"time": self.frame.index, "state": listed, "next_state": listed}
        with pm.Model(coords=coords) as model:
            P = hsmm.JumpMatrix("P", 1.0, world.k, dims=("state", "next_state"))
            if world.terms["jumps"]:
                dims = ("state", "next_state", "jump_coef")
                P = P * pt.exp(self._linear("jumps", "gamma", dims, intercept=False))
                P /= P.sum(axis=2, keepdims=True)
            if world.terms["duration"]:
                log_rate = self._linear("duration", "beta", ("state", "coef"))
            else:
                log_rate = pm.Normal("beta", shape=(world.k, 1))[:, 0]
            shift = None
            if world.terms["hazard"]:
                dims = ("state", "hazard_coef")
                shift = self._linear("hazard", "beta_hazard", dims, intercept=False)
            states = hsmm.SemiMarkovChain(
                "states",
                P,
                STAYS[world.durations](pt.exp(log_rate), pm.LogNormal("alpha", dims="state")),
                pm.Dirichlet("init", np.ones(world.k), dims="state"),
                self.lengths,
                world.right_censored,
                world.left_censored,
                hazard_shift=shift,
                dims="time",
            )
            self._observe(states)
        return model

    @cached_property
    def model(self):
        return self._built() if self.ready_made else self._written()

    def _values(self, draw):
        """Return a draw in this user's units and orders."""
        world, values = self.world, {}
        powers = {
            "mu": 1,
            "mu_group": 1,
            "mu_spread": 1,
            "sigma2": 2 * (world.family != "lognormal"),
        }
        powers["slope"] = world.family in ON_A_LINE
        for name, x in draw.items():
            x = np.asarray(x) * self.y_unit ** powers.get(name, 0)
            for axis in STATE_AXES.get(name, (0,)):
                x = np.take(x, self.states, axis)
            values[name] = x[self.sequences] if name.endswith(("_z", "_group")) else x
        acts = np.column_stack([np.ones(world.k, bool), world.acts])[self.states]
        return values | {
            "beta_free": values["beta"][acts],
            "init_free": values["init"][values["init"] > 0],
        }

    def fit(self, draws=None, paths=None):
        """Return a fit of one chain. `paths` has, for each draw, a path for each sequence."""
        draws = [self._values(x) for x in (self.world.draws if draws is None else draws)]
        model, variables = self.model, {}
        coords = {"chain": [0], "draw": range(len(draws))}
        for rv in model.free_RVs:
            if rv.name in draws[0]:
                array = np.array([[draw[rv.name] for draw in draws]])
                dims = model.named_vars_to_dims.get(rv.name)
                coords |= {dim: list(model.coords[dim]) for dim in dims or ()}
                dims = dims or [f"{rv.name}_dim_{i}" for i in range(array.ndim - 2)]
                variables[rv.name] = ("chain", "draw", *dims), array
        if paths is not None:
            joined = [np.concatenate([own[i] for i in self.sequences]) for own in paths]
            labels = np.argsort(self.states)[np.array([joined])].astype("int16")
            variables["states"] = ("chain", "draw", "time"), labels
        return with_groups(None, posterior=xr.Dataset(variables, coords))

    def by_sequence(self, result):
        """Return the places along time of each of the world's sequences, by the result's labels."""
        if self.ready_made:
            labels = np.asarray(result["site"])
        else:
            numbers = (
                result["sequence"]
                if len(self.sequences) > 1
                else np.zeros(len(result["time"]), int)
            )
            labels = np.array([self.labels[self.sequences[i]] for i in np.asarray(numbers)])
        return np.concatenate(
            [np.flatnonzero(labels == x) for x in self.labels[: len(self.sequences)]]
        )

    def __str__(self):
        shown = {k: x for k, x in vars(self).items() if k not in ("world", "frame", "model")}
        return " ".join(str(shown).split())
