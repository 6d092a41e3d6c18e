"""Tiny simulated studies: a model, its data and some parameter draws, in plain NumPy.

A `World` is what a study means. `odd.telling` writes it down for the package in many ways, and
`odd.definitions` works out its answers slowly. None of the three knows how the others work.
"""

from dataclasses import dataclass, field

import numpy as np
import pandas as pd
from scipy import special, stats

from laws import CASES
from oracles import log, zero_truncated

NOISES = ["ar1", "student_ar1", "restarting_ar1", "restarting_student_ar1", "ar2", "student_ar3"]
NOISES += ["drifting_ar1"]
ON_A_LINE = ["normal", "student", *NOISES]
BY_HAND = ["normal", "student", "ar1", "poisson", "bernoulli"]
LOG_LINK = ["lognormal", "weibull", "poisson", "negbinomial", "zero_inflated_poisson"]
UNCENSORED = [*NOISES, "bernoulli", "vonmises"]

# Each term of a formula, by the name of its column: its value at each row of one sequence, and
# its value when the covariates are held at `c`, where a factor's entry is the share of one level.
TERMS = {
    "a": (lambda x: x["a"], lambda c: c["a"]),
    "b": (lambda x: x["b"], lambda c: c["b"]),
    "I(a ** 2)": (lambda x: x["a"] ** 2, lambda c: c["a"] ** 2),
    "log(a)": (lambda x: np.log(x["a"]), lambda c: np.log(c["a"])),
    "I(b > 0)": (lambda x: 1.0 * (x["b"] > 0), lambda c: 1.0 * (c["b"] > 0)),
    "sum(b, 2)": (lambda x: x["b"].rolling(2, min_periods=1).sum(), lambda c: 2 * c["b"]),
    "lag(a)": (lambda x: x["a"].shift().fillna(x["a"].iloc[0]), lambda c: c["a"]),
    "C(f)[T.v]": (lambda x: 1.0 * (x["f"] == "v"), lambda c: c["f"]),
    "a:b": (lambda x: x["a"] * x["b"], lambda c: c["a"] * c["b"]),
}


def _softmax_pmf(rate, d):
    chances = special.softmax(np.log(rate) * np.arange(4))
    return np.where(d <= 4, np.log(chances[np.minimum(d, 4) - 1]), -np.inf)


# The log pmf of a stay's length `d`, given its rate and shape. `build_model` has the first three.
DURATIONS = {
    "negbinomial": lambda rate, shape, d: zero_truncated(rate, shape)(0, 0, d),
    "poisson": lambda rate, shape, d: zero_truncated(rate)(0, 0, d),
    "geometric": lambda rate, shape, d: stats.geom.logpmf(d, 1 / (1 + rate)),
    "shifted": lambda rate, shape, d: stats.poisson.logpmf(d - 1, rate),
    "at_least_two": lambda rate, shape, d: stats.poisson.logpmf(d - 2, rate),
    "binomial": lambda rate, shape, d: stats.binom.logpmf(d - 1, 4, rate / (1 + rate)),
    "moving_shape": lambda rate, shape, d: zero_truncated(rate, shape + rate)(0, 0, d),
    "truncated": lambda rate, shape, d: zero_truncated(rate)(0, 0, d),
    "capped": lambda rate, shape, d: np.where(
        d <= 5,
        stats.poisson.logpmf(d, rate) - log(stats.poisson.pmf(range(1, 6), rate).sum()),
        -np.inf,
    ),
    "mixture": lambda rate, shape, d: np.logaddexp(
        np.log(0.3) + stats.geom.logpmf(d, 0.8),
        np.log(0.7) + stats.geom.logpmf(d, 1 / (1 + rate)),
    ),
    "weibull": lambda rate, shape, d: log(
        np.exp(-((d - 1.0) ** 1.5) / (1 + rate)) - np.exp(-(d**1.5) / (1 + rate))
    ),
    "softmax": lambda rate, shape, d: _softmax_pmf(rate, d),
    "custom": lambda rate, shape, d: stats.poisson.logpmf(d - 1, rate),
}
READY_MADE_DURATIONS = list(DURATIONS)[:3]


@dataclass
class World:
    """`sequences` are the fitted frames; `later` and `future` follow the last, `other` is apart.

    `terms` lists the columns of "duration", "hazard", "jumps" and "mean". `acts` is (state, term),
    for the duration's. Coefficients are per standard deviation of a column, as in the package.
    """

    k: int
    family: str
    durations: str
    terms: dict
    acts: np.ndarray
    left_censored: bool
    right_censored: bool
    grouped: bool
    masses: tuple = ()
    limits: tuple = (-np.inf, np.inf)
    forbidden_start: bool = False
    draws: list = field(default_factory=list)
    sequences: list = field(default_factory=list)
    later: pd.DataFrame = None
    future: pd.DataFrame = None
    other: pd.DataFrame = None

    @property
    def ready_made(self):
        return self.durations in READY_MADE_DURATIONS

    @property
    def by_hand(self):
        plain = all({*terms} <= {"a", "b"} for terms in self.terms.values()) and self.acts.all()
        regression = self.family == "ar1" and self.terms["mean"]
        special_case = self.grouped or regression or np.isfinite(self.limits).any()
        return bool(plain and self.family in BY_HAND and not special_case)

    @property
    def frame(self):
        return pd.concat(self.sequences)

    def columns(self, role, frame):
        """Return a role's (time, term) values for one sequence, before they are standardised."""
        values = np.reshape([TERMS[x][0](frame) for x in self.terms[role]], (-1, len(frame))).T
        return values if role == "mean" else np.vstack([values[:1], values[:-1]])

    def fitted_columns(self, role):
        return np.vstack([self.columns(role, frame) for frame in self.sequences])

    def standardised(self, role, values):
        fitted = self.fitted_columns(role)
        return (values - fitted.mean(axis=0)) / fitted.std(axis=0, ddof=1)

    def has_density(self, frame):
        """Tell which readings are scored by a density, and so change with their unit."""
        y = frame["y"].to_numpy()
        scored = ~np.isnan(y) & ~np.isin(y, self.masses) & ~np.isin(y, self.limits)
        if "drifting" in self.family:
            scored[np.isnan(y).argmin()] = False
        return scored

    def __str__(self):
        hidden = ("draws", "sequences", "later", "future", "other", "acts")
        shown = {name: x for name, x in vars(self).items() if name not in hidden}
        return f"{shown} lengths={[len(x) for x in self.sequences]} acts={self.acts.all()}"


def _emission_parameters(world, rng, shares):
    k, family = world.k, world.family
    if family in ON_A_LINE:
        values = {"mu": 3 * shares, "sigma2": rng.uniform(0.3, 2, k)}
        values |= {"nu": rng.uniform(3, 8)} if "student" in family else {}
        if family in NOISES:
            order = int(family[-1])
            values["rho"] = rng.uniform(-0.6, 0.9, (k, order) if order > 1 else k)
        return values
    case = CASES[family]
    values = {name: np.interp(shares, [0, 1], x) for name, x in case.values.items()}
    names = [{0: "zero", 1: "one"}[x] for x in world.masses]
    return values | {x: rng.uniform(0.1, 0.4, k) for x in names + ["zero"] * ("zero" in family)}


def _draw(world, rng, shares):
    k, n_terms = world.k, {role: len(terms) for role, terms in world.terms.items()}
    jumps = rng.uniform(0.2, 1, (k, k)) * (1 - np.eye(k))
    start = rng.uniform(0.2, 1, k) * (np.arange(k) >= world.forbidden_start)
    slopes = rng.normal(0, 0.3, (k, n_terms["duration"])) * world.acts
    values = {
        "init": start / start.sum(),
        "P": jumps / jumps.sum(axis=1, keepdims=True),
        "beta": np.column_stack([rng.uniform(-0.3, 1, k), slopes]),
        "alpha": rng.uniform(0.8, 5, k),
        "beta_hazard": rng.normal(0, 0.4, (k, n_terms["hazard"])),
        "gamma": rng.normal(0, 0.5, (k, k, n_terms["jumps"])),
        "slope": rng.normal(0, 0.3, (k, n_terms["mean"])),
    }
    values |= _emission_parameters(world, rng, np.clip(shares + rng.normal(0, 0.04, k), 0, 1))
    if world.grouped:
        n = len(world.sequences)
        for name in ("beta", "beta_hazard"):
            values[f"{name}_spread"] = rng.uniform(0.1, 0.3, values[name].shape[1])
            values[f"{name}_z"] = rng.normal(size=(n, *values[name].shape))
        values |= {"mu_spread": 0.4, "mu_group": values["mu"] + rng.normal(0, 0.4, (n, k))}
    return values


def _rows(world, rng, n, number, first_step=0):
    """Simulate rows that the model could have made, though not with its own memory."""
    high = rng.integers(2, size=n)
    if world.family in ON_A_LINE:
        y = 3 * high + rng.normal(size=n) * rng.choice([1, 1, 1, 8], n)
    else:
        y = CASES[world.family].of(high).rvs(size=n, random_state=rng).astype(float)
        y = np.angle(np.exp(1j * y)) if world.family == "vonmises" else y
        y *= rng.random(n) > 0.3 * ("zero" in world.family)
    covariates = {
        "a": rng.uniform(1, 3, n),
        "b": rng.normal(size=n),
        "f": rng.choice(["u", "v"], n),
    }
    y = np.where(rng.random(n) < 0.15, np.nan, y)
    steps = pd.RangeIndex(first_step, first_step + n)
    return pd.DataFrame({"y": y, **covariates, "known": np.nan, "number": number}, steps)


def _choose_model(rng):
    def some(names, chance):
        picked = rng.choice(len(names), rng.integers(1, 3), replace=False)
        return [names[i] for i in sorted(picked)] if rng.random() < chance else []

    k, by_hand = int(rng.choice([2, 3])), rng.random() < 0.45
    family = str(rng.choice(BY_HAND if by_hand else [*CASES, "student", *NOISES, "normal", "ar1"]))
    durations = str(rng.choice(list(DURATIONS) if by_hand else READY_MADE_DURATIONS))
    names = ["a", "b"] if by_hand else list(TERMS)
    movable = family in [*ON_A_LINE, *LOG_LINK] and "drift" not in family
    movable &= not (by_hand and family == "ar1")
    terms = {"duration": some(names, 0.7), "hazard": some(names, 0.35)}
    terms |= {"jumps": some(names, 0.3 * (k > 2)), "mean": some(["a", "b"], 0.25 * movable)}
    acts = np.ones((k, len(terms["duration"])), bool)
    acts[0] = by_hand or rng.random() < 0.8
    right_censored = bool(terms["hazard"]) or rng.random() < 0.8
    grouped = family == "normal" and not by_hand and rng.random() < 0.5
    world = World(k, family, durations, terms, acts, rng.random() < 0.25, right_censored, grouped)
    world.forbidden_start = rng.random() < 0.15
    if family in ("gamma", "lognormal", "weibull", "beta"):
        world.masses = tuple(x for x in (0, 1)[: 1 + (family == "beta")] if rng.random() < 0.5)
    return world


def _add_data(world, rng):
    lengths = [[5], [4], [3, 3], [1, 4], [4, 1, 3], [2, 3]][rng.integers(6)]
    world.sequences = [_rows(world, rng, n, i) for i, n in enumerate(lengths)]
    last, n = len(lengths) - 1, lengths[-1]
    world.later = _rows(world, rng, 2 if world.k == 2 or n < 4 else 1, last, n)
    world.future = _rows(world, rng, 2, last, n).assign(y=np.nan)
    world.other = _rows(world, rng, 4, 0)
    world.sequences[-1].loc[: len(world.masses) - 1, "y"] = np.array(world.masses, float)
    if world.ready_made and not world.by_hand and rng.random() < 0.25:
        world.sequences[-1].loc[1, "known"] = rng.integers(world.k)
    seen = world.frame["y"].dropna()
    seen = seen[~seen.isin(world.masses)]
    if seen.nunique() < (2 if world.family == "bernoulli" else 3):
        return False
    world.limits = -np.inf, np.inf
    if world.family not in UNCENSORED and world.ready_made and rng.random() < 0.25:
        sides = [(True, False), (False, True), (True, True)][rng.integers(3)]
        world.limits = tuple(np.where(sides, [seen.min(), seen.max()], world.limits).tolist())
        clipped = np.clip(world.masses, *world.limits)
        world.masses = tuple(x for x, kept in zip(world.masses, clipped, strict=True) if x == kept)
        for frame in [*world.sequences, world.later, world.other]:
            frame["y"] = frame["y"].clip(*world.limits)
    varies = all((world.fitted_columns(role).std(axis=0) > 0.2).all() for role in world.terms)
    return varies and world.frame["f"].nunique() == 2 and world.sequences[-1]["y"].notna().any()


def generate(seed):
    """Return the world that a seed stands for."""
    rng = np.random.default_rng([19, seed])
    world = _choose_model(rng)
    while not _add_data(world, rng):
        world.masses = world.masses if rng.random() < 0.9 else ()
    shares = np.linspace(0.1, 0.9, world.k)
    world.draws = [_draw(world, rng, shares) for _ in range(2)]
    return world
