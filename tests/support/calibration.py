"""Joint-distribution tests of the samplers, against a simulator that shares no code with them.

python tests/support/calibration.py [replicates]    # simulation-based calibration, with rank plots
python tests/support/calibration.py stopping        # coverage when sampling stops by itself
"""

import sys
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import pymc as pm
import pytensor.tensor as pt
from scipy import stats

import pymc_hsmm as hsmm
from pymc_hsmm.inference.steps.leapfrog import LeapfrogStep
from pymc_hsmm.posterior.parameters import diagnostics

ROUTES = {
    "The paper's steps": "poisson",
    "Compiled steps": "compiled",
    "DurationStep, hazard": "hazard",
    "Marginal NUTS": "marginal",
    "MarginalStep, hazard": "hamiltonian",
}
MEANS, SLOPES = np.array([-2.0, 0.0, 2.0]), np.array([1.0, 0.7])
NAMES = [
    "mu[0]",
    "log sigma2[1]",
    "beta[0, 0]",
    "beta[2, 1]",
    "logit P[1, 0]",
    "init",
    "log alpha[1]",
    "beta_hazard[0]",
]


class Experiment:
    """A three-state model with one covariate. With `shift`, its sampler sees the wrong rows."""

    def __init__(self, route, n_steps, seed, shift=0):
        self.rng, self.spread = np.random.default_rng(seed), route != "poisson"
        self.X = np.c_[np.ones(n_steps), self.rng.normal(size=n_steps)]
        self.W = (
            np.sin(np.arange(n_steps) ** 2) * 1.5 if route in ("hazard", "hamiltonian") else None
        )
        with pm.Model() as self.model:
            init, P = pm.Dirichlet("init", np.full(3, 2.0)), hsmm.JumpMatrix("P", 2.0, 3)
            rate = pt.exp(
                pt.dot(np.roll(self.X, shift, 0), pm.Normal("beta", SLOPES, 0.3, shape=(3, 2)).T)
            )
            stay = hsmm.ZeroTruncatedPoisson.dist(rate)
            if self.spread:
                stay = hsmm.ZeroTruncatedNegativeBinomial.dist(
                    rate, pm.LogNormal("alpha", 1, 0.6, shape=3)
                )
            during = None
            if self.W is not None:
                during = self.W[:, None] * pm.Normal("beta_hazard", 0.7, 0.5, shape=3)
            states = hsmm.SemiMarkovChain("states", P, stay, init, hazard_shift=during)
            mu, sigma2 = pm.Normal("mu", MEANS, 0.4), pm.InverseGamma("sigma2", 8, 4, shape=3)
            pm.Normal(
                "y",
                mu[states],
                pt.sqrt(sigma2[states]),
                observed=pm.Data("data", np.zeros(n_steps)),
            )
        if route == "marginal":
            steps = [pm.NUTS(model=hsmm.marginalize(self.model, initvals=False))]
        elif route == "hamiltonian":
            steps = [hsmm.MarginalStep(model=self.model)]
        else:
            update = {"poisson": "metropolis", "negbinomial": "nuts"}.get(route, "auto")
            steps = hsmm.plan(
                self.model, subsample=1.0, duration_step=update, tune=0, draws=1
            ).steps
            assert isinstance(steps[1], hsmm.DurationStep) == (update == "auto")
            if route == "compiled":
                steps[-1] = LeapfrogStep([mu, sigma2], model=self.model)
        for step, rng in zip(steps, self.rng.spawn(len(steps)), strict=True):
            step.rng = rng
            if hasattr(step, "potential"):
                step.potential.rng = rng
        self.sweep, self.route = pm.step_methods.CompoundStep(steps), route
        point = self.prior()
        for _ in range(300):
            point = self.step(self.simulate(point))
        self.sweep.stop_tuning()

    def prior(self):
        rng = self.rng
        start, jumps = np.log(rng.gamma(2, size=3)), np.log(rng.gamma(2, size=(2, 3)))
        point = {
            "init_simplex__": (start - start.mean())[:2],
            "P_jumps__": jumps[0] - jumps[1],
            "beta": rng.normal(SLOPES, 0.3, (3, 2)),
            "mu": rng.normal(MEANS, 0.4),
            "sigma2_log__": np.log(4 / rng.gamma(8, size=3)),
        } | ({"alpha_log__": rng.normal(1, 0.6, 3)} if self.spread else {})
        if self.W is not None:
            point["beta_hazard"] = rng.normal(0.7, 0.5, 3)
        # PyMC's steps read a point in the model's order, whatever its keys say.
        return {x.name: point[x.name] for x in self.model.value_vars if x.name in point}

    def simulate(self, point):
        """Draw a path and data given the parameters."""
        rng, n, path = self.rng, len(self.X), []
        start = np.exp(np.r_[point["init_simplex__"], -point["init_simplex__"].sum()])
        j = rng.choice(3, p=start / start.sum())
        while len(path) < n:
            rate, d = np.exp(self.X[len(path)] @ point["beta"][j]), 0
            while d == 0:
                alpha = np.exp(point["alpha_log__"][j]) if self.spread else None
                d = rng.poisson(rate if alpha is None else rng.gamma(alpha, rate / alpha))
            if self.W is not None:
                d = self.shifted_stay(
                    rate, alpha, self.W[len(path) + 1 :] * point["beta_hazard"][j]
                )
            path += [j] * d
            j = np.delete(np.arange(3), j)[int(rng.logistic() > point["P_jumps__"][j])]
        path = np.array(path[:n], "int16")
        self.model["data"].set_value(
            rng.normal(point["mu"][path], np.exp(point["sigma2_log__"] / 2)[path])
        )
        return point if self.route == "marginal" else point | {"states": path}

    def shifted_stay(self, rate, alpha, shifts):
        ages, law = np.arange(1, len(shifts) + 1), (alpha, alpha / (alpha + rate))
        logit = stats.nbinom.logpmf(ages, *law) - stats.nbinom.logsf(ages, *law) + shifts
        return 1 + np.r_[self.rng.logistic(size=len(ages)) < logit, True].argmax()

    def step(self, point):
        return self.sweep.step(point)[0]

    def features(self, point):
        found = [point["mu"][0], point["sigma2_log__"][1], *point["beta"][[0, 2], [0, 1]]]
        found += [point["P_jumps__"][1], point["init_simplex__"][0]]
        found += [point["alpha_log__"][1]] if self.spread else []
        return found + ([] if self.W is None else [point["beta_hazard"][0]])


def geweke(experiment, iterations):
    """Alternate data and parameter draws; return z-scores of two moments against the prior's."""
    prior = np.array([experiment.features(experiment.prior()) for _ in range(20_000)])
    point, chain = experiment.prior(), []
    for _ in range(iterations):
        point = experiment.step(experiment.simulate(point))
        chain.append(experiment.features(point))
    prior, chain = (np.hstack([x, (x - prior.mean(axis=0)) ** 2]) for x in (prior, np.array(chain)))
    error = prior.std(axis=0) * np.sqrt(1 / diagnostics(chain[None])["ess_bulk"] + 1 / len(prior))
    return (chain.mean(axis=0) - prior.mean(axis=0)) / error


def ranks(experiment, replicates, thin, n_draws=9):
    """Rank the truth among thinned draws of a chain that starts from it."""
    result = []
    for _ in range(replicates):
        truth = point = experiment.simulate(experiment.prior())
        draws = []
        for _ in range(thin * n_draws):
            point = experiment.step(point)
            draws.append(experiment.features(point))
        result.append((np.array(draws[thin - 1 :: thin]) < experiment.features(truth)).sum(axis=0))
    return np.array(result)


def stopping(replicates=100):
    """Print how often the 90% intervals of draws="auto", from a cold start, cover the truth."""
    experiment, covered, lengths = Experiment("hazard", 100, 1), [], []
    model, n_summed_out = experiment.model, 0
    options = {"draws": "auto", "subsample": 1, "cores": 1, "check": False}
    names = ["mu", "sigma2", "beta", "alpha"]
    for seed in range(replicates):
        truth = experiment.simulate(experiment.prior())
        truth |= {name: np.exp(truth[f"{name}_log__"]) for name in ("sigma2", "alpha")}
        options |= {"random_seed": seed, "progressbar": False}
        idata = hsmm.sample(model, **options)
        draws = idata.posterior
        bounds = [draws[name].quantile([0.05, 0.95], ("chain", "draw")).values for name in names]
        inside = [(a < truth[n]) & (truth[n] < b) for n, (a, b) in zip(names, bounds, strict=True)]
        covered.append(np.concatenate(inside, axis=None))
        lengths.append(draws.sizes["draw"])
        n_summed_out += "n_gradients" in idata.sample_stats
    error = stats.sem(np.mean(covered, axis=1))
    print(f"{np.mean(covered):.1%} ± {error:.1%} covered; draws", np.quantile(lengths, [0, 0.5, 1]))
    print(n_summed_out, "of the fits took MarginalStep")


def main(replicates=300):
    rows = [(name, route, 0) for name, route in ROUTES.items()] + [
        ("Broken on purpose", "poisson", 1)
    ]
    figure, axes = plt.subplots(len(rows), 8, figsize=(13, 9.6), sharex=True, layout="constrained")
    for row, (name, route, shift) in zip(axes, rows, strict=True):
        thin = 25 if route == "poisson" else 8  # Metropolis mixes more slowly
        found = ranks(Experiment(route, 100, 0, shift), replicates, thin)
        counts = [np.bincount(column, minlength=10) for column in found.T]
        p_values = [stats.chisquare(count).pvalue for count in counts]
        print(name, "smallest p-value", f"{min(p_values):.2g}", flush=True)
        for ax, count, label, p in zip(row, counts, NAMES, p_values, strict=False):
            ax.axhspan(*stats.binom(replicates, 0.1).interval(0.99), color="0.85")
            ax.bar(range(10), count, color="#D55E00" if shift else "#0072B2", alpha=0.8)
            ax.set_title(f"{label}\np = {p:.2g}", fontsize=9)
        for ax in row[len(counts) :]:
            ax.set_axis_off()
        row[0].set_ylabel(name.replace(", ", ",\n"))
    figure.supxlabel("rank of the truth among 9 draws; the grey band holds 99% of bars")
    figure.savefig(Path(__file__).parents[2] / "docs" / "ranks.png", dpi=80)


if __name__ == "__main__":
    stopping() if sys.argv[1:] == ["stopping"] else main(*map(int, sys.argv[1:]))
