"""The runner against `pm.sample`."""

import multiprocessing
import os
import signal
import subprocess
import sys
from collections import deque

import numpy as np
import pymc as pm
import pytest
from pymc.step_methods.compound import BlockedStep

import pymc_hsmm as hsmm
from lakes import QUIET
from twins import Y, assert_same_draws, by_hand, means_only

SHORT = QUIET | {"draws": 30, "tune": 30, "chains": 2}
THEIRS = SHORT | {"cores": 2, "compute_convergence_checks": False}
AUTO = {"draws": "auto", "max_draws": 30}

pytestmark = [
    pytest.mark.filterwarnings("ignore:The fit has not converged"),
    pytest.mark.skipif(sys.platform != "linux", reason="the workers are forked"),
]


class Memory:
    def __init__(self):
        self.recent = deque(maxlen=3)


class OwnStep(BlockedStep):
    """It declares no state, keeps some in a helper, and writes into the same objects each time."""

    name = "own"
    stats_dtypes_shapes = {"calls": (np.int64, []), "recent": (np.float64, [])}  # noqa: RUF012

    def __init__(self, vars, model=None, fatal=None, **kwargs):
        self.vars, self.rng = [model.rvs_to_values[x] for x in vars], np.random.default_rng(0)
        self.calls, self.memory, self.stats, self.mu = 0, Memory(), {}, np.zeros(2)
        self.fatal = fatal

    def step(self, point):
        if self.fatal:
            self.fatal(self.calls)
        precision = np.bincount(point["states"], minlength=2) + 0.25
        total = np.bincount(point["states"], Y, minlength=2) + np.array([10, 16]) / 4
        self.mu[:] = self.rng.normal(total / precision, precision**-0.5)
        self.calls += 1
        self.memory.recent.append(float(self.mu[0]))
        self.stats.update(calls=self.calls, recent=sum(self.memory.recent))
        return point | {"mu": self.mu}, [self.stats]


def steps_with(model, kind, **options):
    return [
        hsmm.StateStep([model["states"]], 0, model=model),
        kind([model["mu"]], model=model, **options),
    ]


@pytest.mark.mostly_slow
@pytest.mark.parametrize("how", [AUTO, {"cores": 2}, AUTO | {"cores": 2}, {}], ids=str)
@pytest.mark.parametrize("kind", [OwnStep, pm.Metropolis, pm.NUTS, pm.Slice, pm.HamiltonianMC])
def test_the_draws_and_stats_are_those_of_pm_sample(kind, how, monkeypatch):
    monkeypatch.setattr("pymc_hsmm.inference.runner.chains.STRETCH", 7)
    model = means_only()
    ours = hsmm.sample(model, step=steps_with(model, kind), check=False, **SHORT | how)
    # In one process, `pm.sample` lets a step carry what it does not declare into the next chain.
    same = {"cores": 1} if kind is OwnStep and not how else {}
    assert_same_draws(ours, pm.sample(model=model, step=steps_with(model, kind), **THEIRS | same))
    assert not np.intersect1d(*ours.posterior["mu"].values).size
    assert ours.posterior.attrs["tuning_steps"] == 30


@pytest.mark.parametrize("how", [{}, AUTO | {"cores": 2}], ids=str)
@pytest.mark.mostly_slow
def test_a_callback_sees_what_it_does_under_pm_sample(how):
    def seen_by(sample, **options):
        def callback(trace, draw):
            assert trace.chain == draw.chain and len(trace) == draw.draw_idx + 1
            np.testing.assert_array_equal(trace.get_values("mu")[draw.draw_idx], draw.point["mu"])
            seen.append((draw.chain, draw.draw_idx, draw.tuning, draw.is_last, *draw.point["mu"]))

        model, seen = means_only(), []
        sample(model=model, step=steps_with(model, OwnStep), callback=callback, **options)
        return sorted(seen)

    assert seen_by(hsmm.sample, check=False, **SHORT | how) == seen_by(pm.sample, **THEIRS)


def test_an_interrupt_keeps_what_pm_sample_keeps():
    def impatient(trace, draw):
        if (draw.chain, draw.draw_idx) == (1, 50):
            raise KeyboardInterrupt

    model, how = means_only(), {"callback": impatient, "chains": 3, "cores": 1}
    with pytest.warns(hsmm.FitWarning, match="21 draws per chain are kept, of 2 of the 3 chains"):
        ours = hsmm.sample(model, step=steps_with(model, pm.Slice), check=False, **SHORT | how)
    assert ours.posterior.attrs["stopped"] == "interrupted"
    whole = pm.sample(model=model, step=steps_with(model, pm.Slice), **THEIRS)
    assert_same_draws(ours, whole.isel(draw=slice(21)))


@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGTERM])
def test_a_signal_keeps_the_draws_and_leaves_the_handlers_as_they_were(number):
    def send(calls):
        if calls == 40:
            os.kill(os.getpid(), number)

    model, before = means_only(), signal.signal(signal.SIGINT, signal.default_int_handler)
    try:
        with pytest.warns(hsmm.FitWarning, match="interrupted; 10 draws"):
            hsmm.sample(model, step=steps_with(model, OwnStep, fatal=send), check=False, **SHORT)
        assert signal.getsignal(signal.SIGTERM) == signal.SIG_DFL
    finally:
        assert signal.signal(signal.SIGINT, before) == signal.default_int_handler


@pytest.mark.slow
def test_a_killed_worker_costs_no_draw(tmp_path):
    def die_once(calls):
        if calls == 40 and not (tmp_path / "died").exists():
            (tmp_path / "died").touch()
            os.kill(os.getpid(), signal.SIGKILL)

    model, how = means_only(), SHORT | {"cores": 2, "check": False}
    fits = [
        hsmm.sample(model, step=steps_with(model, OwnStep, fatal=x), **how)
        for x in (die_once, None)
    ]
    assert (tmp_path / "died").exists()
    assert_same_draws(*fits)
    assert not multiprocessing.active_children()


@pytest.mark.slow
def test_a_chain_that_kills_every_worker_costs_no_other_chain():
    class Deadly(OwnStep):
        def step(self, point):
            if self.calls == 0 and point["mu"][0] == 9:
                os.kill(os.getpid(), signal.SIGKILL)
            return super().step(point)

    model, starts = means_only(), [{"mu": np.array([x, 16.0])} for x in (10, 9, 11)]
    how = SHORT | {"chains": 3, "cores": 2, "check": False, "initvals": starts}
    with pytest.warns(hsmm.FitWarning, match="chain 1 kept dying.*30 draws.*2 of the 3"):
        ours = hsmm.sample(model, step=steps_with(model, Deadly), **how)
    whole = hsmm.sample(model, step=steps_with(model, OwnStep), **how)
    np.testing.assert_array_equal(ours.posterior["mu"], whole.posterior["mu"][[0, 2]])


def test_the_error_of_a_step_comes_back_from_its_worker():
    model = means_only()
    with pytest.raises(ZeroDivisionError):
        steps = steps_with(model, OwnStep, fatal=lambda calls: 1 / (calls - 5))
        hsmm.sample(model, step=steps, **SHORT | {"cores": 2})
    assert not multiprocessing.active_children()


@pytest.mark.slow
def test_what_only_pm_sample_can_run_is_left_to_it(tmp_path):
    marginal = hsmm.marginalize(means_only(), initvals=False)
    how = SHORT | {"chains": 4, "draws": 5, "tune": 0, "check": False}
    idata = hsmm.sample(marginal, step=pm.DEMetropolis(model=marginal), **how)
    assert idata.sample_stats["diverging"].shape == (4, 5)
    with pytest.raises(ValueError, match="DEMetropolis cannot be used with `checkpoint`"):
        hsmm.sample(marginal, step=pm.DEMetropolis(model=marginal), checkpoint=tmp_path, **how)


@pytest.mark.slow
def test_the_marginal_route_takes_the_options_of_nuts_by_their_own_names():
    how = SHORT | {"method": "marginal", "max_treedepth": 1, "check": False}
    assert "`max_treedepth` leaves it" in " ".join(str(hsmm.plan(means_only(), **how)).split())
    assert hsmm.sample(means_only(), **how).sample_stats["tree_depth"].max() == 1


@pytest.mark.parametrize("how", [{}, AUTO, {"method": "marginal"}], ids=str)
def test_a_start_outside_the_support_is_refused(how):
    with pytest.raises(ValueError, match="`sigma2` outside the support"):
        hsmm.sample(by_hand(), initvals={"sigma2": np.array([-1.0, 1])}, **SHORT | how)


@pytest.mark.slow
@pytest.mark.compiled
@pytest.mark.parametrize("start", ["spawn", "forkserver"])
def test_workers_that_are_not_forked_give_the_same_draws(start):
    model, how = by_hand(), SHORT | AUTO | {"check": False}
    ours = hsmm.sample(model, **how | {"cores": 2, "mp_ctx": start})
    assert_same_draws(ours, hsmm.sample(model, **how))


@pytest.mark.slow
def test_a_script_without_a_main_guard_is_told_so(tmp_path):
    (script := tmp_path / "script.py").write_text(
        'if __name__ != "__main__":\n    raise RuntimeError("as a worker would, later")\n'
        "import pymc_hsmm as hsmm, twins\n"
        'hsmm.sample(twins.means_only(), draws=5, tune=5, cores=2, mp_ctx="spawn")\n'
    )
    env = os.environ | {"PYTHONPATH": os.pathsep.join(sys.path)}
    done = subprocess.run([sys.executable, script], env=env, capture_output=True, timeout=300)
    assert b'needs `if __name__ == "__main__":`' in done.stderr.splitlines()[-1]
