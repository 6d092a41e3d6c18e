"""Small models with odd priors, transforms, bounds, Potentials, gaps, types and copies."""

from dataclasses import dataclass, field

import cloudpickle
import numpy as np
import pymc as pm
import pytensor.tensor as pt

import pymc_hsmm as hsmm


@dataclass
class Odd:
    """A simulated model. It may be refused only if it is not `ordinary`."""

    rng: np.random.Generator
    n: int
    k: int
    traits: list = field(default_factory=list)
    ordinary: bool = True
    extensible: bool = True
    model: pm.Model = None
    y: np.ndarray = None
    x: np.ndarray = None

    def pick(self, role, **options):
        name = list(options)[self.rng.integers(len(options))]
        self.traits.append(f"{role}={name}")
        return options[name]()

    def by_state(self):
        return {"dims": "state"} if self.rng.random() < 0.6 else {"shape": self.k}

    def unusual(self, value=None):
        self.ordinary = False
        return value

    def fixed_length(self, value=None):
        self.extensible = False
        return value


def _location(odd, name):
    k, size = odd.k, odd.by_state()
    rising = np.linspace(-1, 1, k)
    return odd.pick(
        name,
        normal=lambda: pm.Normal(name, 0, 2, **size),
        integer=lambda: pm.Normal(name, np.int8(0), np.int16(3), **size),
        apart=lambda: pm.Normal(name, rising, 1.0, **size),
        heavy=lambda: pm.StudentT(name, 4, **size),
        ordered=lambda: pm.Normal(
            name, 0, 2, transform=pm.distributions.transforms.ordered, initval=rising, **size
        ),
        bounded=lambda: pm.Uniform(name, rising - 3, rising + 3, **size),
        pooled=lambda: pm.Normal(name, pm.Normal(f"{name}_centre"), 1.5, **size),
        floating_bound=lambda: pm.Uniform(name, -3, pm.Uniform(f"{name}_top", 1, 4), **size),
        zero_sum=lambda: pm.ZeroSumNormal(name, 1.5, **size),
    )


def _scale(odd, states):
    size = odd.by_state()

    def variance():
        return pm.InverseGamma("v", 3, 2, **size)

    def floor():
        v = variance()
        return pt.sqrt(pt.maximum(v[states], v[0]))

    return odd.pick(
        "scale",
        integer=lambda: 1,
        single=lambda: np.float32(0.75),
        variance=lambda: pt.sqrt(variance()[states]),
        root_first=lambda: pt.sqrt(variance())[states],
        shared=lambda: pt.sqrt(pm.InverseGamma("v", 3, 2)),
        no_root=lambda: variance()[states],
        inflated=lambda: pt.sqrt(2 * variance()[states] + 0.1),
        precision=lambda: pm.Gamma("v", 3, 2, **size)[states] ** -0.5,
        floor=floor,
        half=lambda: pm.HalfNormal("v", 1, **size)[states],
    )


def _mean(odd, mu, states, x):
    k = odd.k
    return odd.pick(
        "mean",
        plain=lambda: mu[states],
        again=lambda: mu[states],
        slope=lambda: mu[states] + pm.Normal("slope") * x,
        own_slope=lambda: mu[states] + pm.Normal("slope", **odd.by_state())[states] * x,
        contrast=lambda: mu[states] - mu[0],
        clipped=lambda: pt.maximum(mu[states], mu[k - 1]),
        one_hot=lambda: pt.dot(pt.eye(k)[states], mu),
        switch=lambda: pt.switch(pt.eq(states, 0), mu[0], mu[k - 1]),
        table=lambda: (mu + x[:, None])[pt.arange(odd.n), states],
        named=lambda: pm.Deterministic("level", mu[states]),
        one_step=lambda: odd.unusual(mu[states[2]] + 0 * x),
        lagged=lambda: odd.unusual(mu[pt.roll(states, 1)]),
        centred=lambda: odd.unusual(mu[states] - mu[states].mean()),
    )


def _observe(odd, states, x):
    rng, n = odd.rng, odd.n
    mu = _location(odd, "mu")
    mean = _mean(odd, mu, states, x)
    gap = np.arange(n) == rng.integers(n) if rng.random() < 0.3 else None
    odd.traits.append(f"gap={gap is not None}")

    def data(values, *types):
        odd.y = values.astype(rng.choice(types))
        if gap is not None:
            odd.y = np.where(gap, np.nan, odd.y)
        return odd.y

    def real():
        return data(rng.normal(size=n), "float64", "float32")

    def counts():
        return data(rng.poisson(2, n) * (rng.random(n) < 0.7), "int64", "int16", "uint8", "float64")

    def amounts():
        return data(rng.gamma(2, size=n) * (rng.random(n) < 0.7), "float64")

    def mixture():
        parts = [pm.Normal.dist(mean, 1), pm.Normal.dist(0, 4, shape=n)]
        pm.Mixture("y", [0.8, 0.2], parts, observed=real())

    def normal():
        pm.Normal("y", mean, _scale(odd, states), observed=real())

    def censored():
        odd.ordinary &= gap is None
        seen = np.maximum(real(), -0.5, out=odd.y)
        pm.Censored("y", pm.Normal.dist(mean, 1), lower=-0.5, upper=None, observed=seen)

    odd.pick(
        "likelihood",
        normal=normal,
        again=normal,
        once_more=normal,
        student=lambda: pm.StudentT("y", 4, mu=mean, sigma=_scale(odd, states), observed=real()),
        poisson=lambda: pm.Poisson("y", pt.exp(mean), observed=counts()),
        may_be_invalid=lambda: pm.Poisson("y", mean + 1.5, observed=counts()),
        zero_inflated=lambda: pm.ZeroInflatedPoisson("y", 0.7, pt.exp(mean), observed=counts()),
        hurdle=lambda: pm.HurdleLogNormal("y", 0.7, mean, 1, observed=amounts()),
        binomial=lambda: pm.Binomial("y", 20, logit_p=mean, observed=counts()),
        mixture=mixture,
        censored=censored,
        autoregressive=lambda: hsmm.AutoregressiveNormal("y", mean, 1, 0.5, observed=real()),
    )
    return mu


def _chain(odd, x):
    k, rng = odd.k, odd.rng
    rate = odd.pick(
        "rate",
        fixed=lambda: pt.constant(np.full(k, 2)),
        free=lambda: pm.LogNormal("rate", 0.5, 0.5, **odd.by_state()),
        covariate=lambda: pt.exp(pm.Normal("beta", 0, 0.5, **odd.by_state()) * x[:, None] + 0.5),
    )
    stay = odd.pick(
        "stay",
        poisson=lambda: hsmm.ZeroTruncatedPoisson.dist(rate),
        negbinomial=lambda: hsmm.ZeroTruncatedNegativeBinomial.dist(rate, 2),
        geometric=lambda: pm.Geometric.dist(1 / (1 + rate)),
        shifted=lambda: 1 + pm.Poisson.dist(rate),
    )
    P = odd.pick(
        "jumps",
        free=lambda: hsmm.JumpMatrix("P", 1.0, k),
        uneven=lambda: hsmm.JumpMatrix("P", rng.uniform(1, 3, (k, k)) * (1 - np.eye(k))),
        cycle=lambda: np.roll(np.eye(k, dtype=int), 1, axis=1),
    )
    init = odd.pick("init", even=lambda: None, free=lambda: pm.Dirichlet("init", np.ones(k)))
    known = np.where(np.arange(odd.n) == 1, 0, np.nan)
    options = odd.pick(
        "ends",
        plain=dict,
        again=dict,
        left=lambda: {"left_censored": True},
        complete=lambda: odd.fixed_length({"right_censored": False}),
        two=lambda: odd.fixed_length({"lengths": [1, odd.n - 1]}),
        known=lambda: odd.fixed_length({"observed": known}),
    )
    return hsmm.SemiMarkovChain("states", P, stay, init, shape=odd.n, **options)


def _extra(odd, mu, states, x):
    def potential(term):
        odd.fixed_length(pm.Potential("extra", term))

    def latent():
        top = pt.constant(np.arange(1.0, odd.k + 1))[states]
        odd.unusual(odd.fixed_length())
        pm.Normal("other", pm.Uniform("latent", 0, top), 1, observed=np.zeros(odd.n))

    odd.pick(
        "extra",
        none=dict,
        again=dict,
        soft_order=lambda: pm.Potential("extra", -pt.softplus(mu[0] - mu[1])),
        outside=lambda: pm.Normal("lab", mu[1], 0.5, observed=1),
        by_step=lambda: potential(0.3 * x * pt.eq(states, 1)),
        summed=lambda: potential(0.5 * (mu[states] * x).sum()),
        masked=lambda: potential(pm.logp(pm.Normal.dist(mu[states], 1), x)[states > 0].sum()),
        switches=lambda: odd.unusual(potential(-pt.neq(states[1:], states[:-1]).sum())),
        squared=lambda: odd.unusual(potential(-(states.sum() ** 2) / 10)),
        latent=latent,
    )
    pm.Deterministic("gap", mu[1] - mu[0])
    pm.Deterministic("in_state_1", pt.eq(states, 1))
    pm.Deterministic("by_site", mu.mean() + np.arange(odd.k), dims="site")


def _copied(odd, model):
    def with_one_fixed(change):
        free = [rv for rv in model.free_RVs if rv.name in ("v", "rate", "slope", "beta")]
        return change(model, {free[0]: np.full(free[0].shape.eval(), 0.8)}) if free else model

    # PyMC copies neither start values nor every partly observed variable.
    plain = "mu=ordered" not in odd.traits and "gap=False" in odd.traits
    copies = {
        "clone": lambda: model.copy(),
        "do": lambda: with_one_fixed(pm.do),
        "observe": lambda: with_one_fixed(pm.observe),
    }
    return odd.pick(
        "copy",
        none=lambda: model,
        again=lambda: model,
        pickle=lambda: cloudpickle.loads(cloudpickle.dumps(model)),
        **copies if plain else {},
    )


def generate(seed):
    """Return the model that a seed stands for."""
    rng = np.random.default_rng(seed)
    k = int(rng.choice([2, 2, 3]))
    odd = Odd(rng, n=int(rng.integers(3, 7 - k + 1)), k=k)
    odd.x = rng.normal(size=odd.n) if rng.random() < 0.7 else rng.integers(-1, 3, odd.n, "int8")
    with pm.Model(coords={"state": range(k), "site": list("abc")[:k]}) as model:
        x = pm.Data("x", odd.x)
        states = _chain(odd, x)
        _extra(odd, _observe(odd, states, x), states, x)
    odd.model = _copied(odd, model)
    return odd
