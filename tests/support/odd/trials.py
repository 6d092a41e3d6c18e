"""Set each shortcut against the enumeration of all paths under the model's own logp.

In `tests/support`, `python -m odd.trials FIRST LAST` prints a line for each of those seeds.
"""

import copy
import itertools
import sys
import warnings
from functools import cached_property

import numpy as np
import pymc as pm
import xarray as xr
from pytensor.compile import Mode
from pytensor.graph.rewriting.db import RewriteDatabaseQuery
from scipy.special import logsumexp

import pymc_hsmm as hsmm
from odd.models import generate
from pymc_hsmm._compat import with_groups
from pymc_hsmm.graph.chain_model import ChainModel
from pymc_hsmm.inference.steps.leapfrog import LeapfrogStep

AS_WRITTEN = Mode("py", RewriteDatabaseQuery(include=["minimum_compile"]))


class Truth:
    """A model at a random point, with every path scored."""

    def __init__(self, odd):
        self.odd, self.model = odd, odd.model
        model = self.model
        self.factors = [*model.basic_RVs, *model.potentials]
        terms = [x.sum() for x in model.logp(self.factors, sum=False)]
        self._logp = self.compile(terms)
        self.paths = np.array(list(itertools.product(range(odd.k), repeat=odd.n)), "int16")
        self.start = model.initial_point(0)
        self.point = self.random_point()

    def compile(self, outputs):
        invalid = "likelihood=may_be_invalid" in self.odd.traits  # it needs PyMC's rewrites
        options = {"mode": None if invalid else AS_WRITTEN, "on_unused_input": "ignore"}
        return self.model.compile_fn(outputs, inputs=self.model.value_vars, **options)

    def random_point(self):
        moved = {
            name: x + self.odd.rng.normal(0, 0.7, x.shape)
            for name, x in self.start.items()
            if x.dtype.kind == "f" and not name.startswith("y_unobserved")
        }
        return self.start | moved

    def logp(self, point, leave_out=()):
        terms = zip(self.factors, self._logp(point), strict=True)
        return sum(float(term) for x, term in terms if x.name not in leave_out)

    @cached_property
    def _natural(self):
        return self.compile(self.model.replace_rvs_by_values(self.model.unobserved_RVs))

    def natural(self, point):
        names = [x.name for x in self.model.unobserved_RVs]
        return dict(zip(names, map(np.array, self._natural(point)), strict=True))

    def with_path(self, path):
        return self.point | {"states": path}

    @cached_property
    def joint(self):
        """The logp of each path. A missing value sums out, wherever it has a distribution."""
        joint = np.array([self.logp(self.with_path(p), ["y_unobserved"]) for p in self.paths])
        if "y_unobserved" in self.model.named_vars:
            joint[[not np.isfinite(self.logp(self.with_path(p))) for p in self.paths]] = -np.inf
        return joint

    def fit(self, points):
        """Return a fit with one chain for each point."""
        draws = [self.natural(point) for point in points]
        variables = {}
        for name, first in draws[0].items():
            dims = self.model.named_vars_to_dims.get(name)
            dims = dims or [f"{name}_dim_{axis}" for axis in range(first.ndim)]
            variables[name] = (("chain", "draw", *dims), np.array([[d[name]] for d in draws]))
        coords = {"chain": range(len(points)), "draw": [0]}
        return with_groups(None, posterior=xr.Dataset(variables, coords))

    def likely(self):
        return self.with_path(self.paths[self.joint.argmax()])


def marginal(truth):
    model = hsmm.marginalize(truth.model, initvals=False)
    point = {x.name: truth.point[x.name] for x in model.value_vars}
    np.testing.assert_allclose(
        model.compile_logp(mode=AS_WRITTEN)(point), logsumexp(truth.joint), atol=1e-5
    )


def probabilities(truth):
    found = hsmm.state_probabilities(truth.fit([truth.likely()]), truth.model)
    weights = np.exp(truth.joint - logsumexp(truth.joint))
    expected = [weights @ (truth.paths == j) for j in range(truth.odd.k)]
    np.testing.assert_allclose(found.T, expected, atol=1e-5)


def later_steps(truth):
    """The fitted series scores as it did; one step later, unobserved, changes nothing."""
    odd, model = truth.odd, truth.model
    fit = truth.fit([truth.likely()])
    data = {"y": odd.y} | ({"x": odd.x} if "x" in model.named_vars else {})
    found = hsmm.score(fit, data, model).item()
    long = ("states", "y", "y_observed", "y_unobserved")
    expected = logsumexp(truth.joint) - truth.logp(truth.likely(), long)
    np.testing.assert_allclose(found, expected, atol=1e-5)
    longer = hsmm.state_probabilities(fit, model, new_data={"y": [np.nan]})
    if "likelihood=may_be_invalid" not in odd.traits:
        np.testing.assert_allclose(longer[:-1], hsmm.state_probabilities(fit, model), atol=1e-6)
    assert np.isfinite(hsmm.forecast(fit, 2, model, random_seed=0)["y"]).all()


def relabelling(truth):
    """Each draw must keep its density, and its Deterministics their formulas."""
    model = truth.model
    points = [
        truth.likely(),
        *(truth.random_point() | {"states": truth.likely()["states"]} for _ in range(2)),
    ]
    points = [point for point in points if np.isfinite(truth.logp(point))]
    after = hsmm.relabel(truth.fit(points), model, key="mu").posterior
    for chain, point in enumerate(points):
        draw = {name: x.values[chain, 0] for name, x in after.items()}
        start = {rv: draw[rv.name] for rv in model.free_RVs}
        moved = pm.initial_point.make_initial_point_fn(model=model, overrides=start)(0)
        np.testing.assert_allclose(truth.logp(moved), truth.logp(point), atol=1e-5)
        for name, value in truth.natural(moved).items():
            np.testing.assert_allclose(draw[name], value, atol=1e-6, err_msg=name)


def _check_conjugate(truth, step):
    """Under the right conditional, the gradient of the model's logp has a mean of zero."""
    rvs = [truth.model.values_to_rvs[x] for x in step.vars]
    gradient = truth.compile(truth.model.dlogp(rvs))
    step.tune, point, slopes = False, truth.likely(), []
    for _ in range(150):
        point = step.step(point)[0]
        slopes.append(gradient(point))
    error = np.std(slopes, axis=0) / np.sqrt(len(slopes))
    assert (np.abs(np.mean(slopes, axis=0)) <= 5.5 * error + 1e-9).all(), type(step).__name__


def _check_nuts(truth, step):
    function, first = step._logp_dlogp_func, truth.likely()
    other = truth.random_point()
    second = first | {x.name: other[x.name] for x in step.vars}
    function.set_extra_values(first)
    flat = [np.concatenate([p[x.name].ravel() for x in step.vars]) for p in (first, second)]
    found = function(flat[1])[0] - function(flat[0])[0]
    np.testing.assert_allclose(found, truth.logp(second) - truth.logp(first), atol=1e-5)
    assert set(step.step(first)[0]) == set(first)


def _check_leapfrog(truth, step):
    first, other = truth.likely(), truth.random_point()
    points = first, first | {x.name: other[x.name] for x in step.vars}
    density = step.density.given(first | {"power__": 1.0})
    found = [density.value(step.density.coordinates.flatten(point)) for point in points]
    np.testing.assert_allclose(np.diff(found), np.diff(list(map(truth.logp, points))), atol=1e-5)
    assert np.isfinite(truth.logp(step.step(first)[0]))


def _check_marginal(truth, step):
    """Its density is the sum over all paths, up to a constant, and its gradient that sum's."""
    moved = copy.copy(truth)
    moved.point = truth.random_point()
    vars(moved).pop("joint", None)
    density, layout = step.marginal.given(truth.point), step.marginal.coordinates
    start, end = (layout.flatten(x.point) for x in (truth, moved))
    expected = [logsumexp(x.joint) for x in (truth, moved)]
    np.testing.assert_allclose(density(end)[0] - density(start)[0], np.diff(expected), atol=1e-5)
    if np.isfinite(expected).all():
        nudge = 1e-6 * (end - start)
        slope = (density.value(start + nudge) - density.value(start - nudge)) / 2
        np.testing.assert_allclose(density(start)[1] @ nudge, slope, rtol=1e-4, atol=1e-11)
    assert np.isfinite(truth.logp(step.step(truth.likely())[0]))


def _check_duration(truth, step):
    first, other = truth.likely(), truth.random_point()
    points = first, first | {x.name: other[x.name] for x in step.vars}
    no_moves = np.zeros((0, step.step_size.size))
    found = [step._run(point, step._theta(point), no_moves).sum() for point in points]
    np.testing.assert_allclose(np.diff(found), np.diff(list(map(truth.logp, points))), atol=1e-5)
    assert np.isfinite(truth.logp(step.step(first)[0]))


def _check_path(truth, step):
    step.tune = False
    before = truth.natural(truth.likely())
    for _ in range(5):
        point = step.step(truth.likely())[0]
        assert np.isfinite(truth.logp(point))
        after = truth.natural(point)
        for name in {rv.name for rv in truth.model.free_RVs} - {"states", "y_unobserved"}:
            np.testing.assert_allclose(after[name], before[name], err_msg=name)


def steps(truth):
    brief = {"draws": 1, "tune": 0, "chains": 1}  # which keeps the Gibbs sweep
    for step in hsmm.plan(truth.model, subsample=1.0, duration_step=truth.update, **brief).steps:
        step.rng = np.random.default_rng(0)
        if isinstance(step, hsmm.StateStep):
            _check_path(truth, step)
        elif isinstance(step, pm.NUTS):
            _check_nuts(truth, step)
        elif isinstance(step, hsmm.DurationStep):
            _check_duration(truth, step)
        elif isinstance(step, LeapfrogStep):
            _check_leapfrog(truth, step)
        else:
            _check_conjugate(truth, step)


def summed_out_step(truth):
    parameters = ChainModel(truth.model).parameters
    if parameters and all(rv.dtype.startswith("float") for rv in parameters):
        _check_marginal(truth, hsmm.MarginalStep(model=truth.model, rng=0))


TRIALS = [marginal, steps, relabelling, later_steps, probabilities]


def trial(seed):
    """Return "exact", "refused" or "impossible" (no path has a density); raise for a fault."""
    odd, test = generate(seed), TRIALS[seed % len(TRIALS)]
    if test is later_steps and not odd.extensible:
        test = marginal
    if "extra=latent" in odd.traits:  # one point means other values along each path
        test = steps
    with warnings.catch_warnings(), np.errstate(all="ignore"):
        warnings.simplefilter("ignore", hsmm.FitWarning)
        truth = Truth(odd)
        if not np.isfinite(truth.joint).any():
            return "impossible"
        truth.update = "nuts" if seed % 2 else "auto"
        try:
            test(truth)
            if test in (marginal, steps) and "extra=latent" not in odd.traits:
                summed_out_step(truth)
        except Exception as error:
            if isinstance(error, hsmm.UnsupportedModelError) and not odd.ordinary:
                return "refused"
            error.add_note(f"{test.__name__}: {' '.join(odd.traits)}")
            raise
    return "exact"


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    for seed in range(*map(int, sys.argv[1:])):
        try:
            print(seed, trial(seed), flush=True)
        except Exception as error:
            notes = getattr(error, "__notes__", [""])[-1]
            print(
                seed, "FAULT", type(error).__name__, " ".join(str(error).split())[:200], "|", notes
            )
