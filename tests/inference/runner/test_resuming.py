"""A run that is resumed from its checkpoint ends as one that never stopped."""

import errno
import zipfile

import numpy as np
import pymc as pm
import pytest

import pymc_hsmm as hsmm
import twins
from lakes import QUIET
from pymc_hsmm.inference.runner.plain_state import Decoder, Encoder
from twins import X, Y, assert_same_draws, by_hand, means_only

SHORT = QUIET | {"draws": 20, "tune": 30, "chains": 2, "check": False}
AUTO = {"draws": "auto", "max_draws": 20}
SHALLOW = {"nuts": {"max_treedepth": 3, "early_max_treedepth": 3}}

pytestmark = pytest.mark.filterwarnings("ignore:The fit has not converged|Sampling was interrupted")


@pytest.fixture(autouse=True)
def _many_records(monkeypatch):
    monkeypatch.setattr("pymc_hsmm.inference.runner.chains.STRETCH", 6)
    # Otherwise an iteration that has to compile would end its stretch early, and add a record.
    monkeypatch.setattr("pymc_hsmm.inference.runner.chains.STRETCH_SECONDS", np.inf)
    monkeypatch.setattr("pymc_hsmm.inference.runner.resuming.SAVE_EVERY", 0.0)


class PowerCut(BaseException):
    pass


def cut_after(n):
    def callback(trace, draw):
        calls.append(draw)
        if len(calls) == n:
            raise PowerCut

    calls = []
    callback.calls = calls
    return callback


def cut_short(model, folder, n, **how):
    with pytest.raises(PowerCut):
        hsmm.sample(model, checkpoint=folder, callback=cut_after(n), **SHORT | how)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("readings", "how"),
    [
        (twins.normal, AUTO),
        (twins.normal, {"duration_step": "metropolis", "subsample": 0.3}),
        (twins.normal, {"temper": True}),
        (twins.student, {"temper": True} | AUTO),
        (twins.ar1, AUTO),
        (twins.student, SHALLOW),
        (twins.normal, {"method": "marginal"} | SHALLOW),
        (twins.normal, {"discard_tuned_samples": False, "store_paths": False}),
    ],
    ids=lambda x: getattr(x, "__name__", None) or "-".join(x),
)
@pytest.mark.filterwarnings("ignore:The paths are not stored")
def test_cuts_at_random_moments_change_no_draw(readings, how, tmp_path):
    y, rng = np.where(np.arange(60) == 7, np.nan, Y), np.random.default_rng(0)
    for cores in (1, 2):
        cut_short(by_hand(readings, y), tmp_path, rng.integers(10, 45), cores=cores, **how)
    counter = cut_after(0)
    resumed = hsmm.sample(
        by_hand(readings, y), checkpoint=tmp_path, callback=counter, **SHORT | how
    )
    assert 0 < len(counter.calls) < 90
    assert_same_draws(resumed, hsmm.sample(by_hand(readings, y), **SHORT | how))


@pytest.mark.slow
def test_a_run_with_the_states_summed_out_resumes_within_its_tuning_and_after(tmp_path):
    how = {"draws": "auto", "max_draws": 150, "tune": None}
    y = twins.Y - 4.5 * twins.PATH  # the states overlap
    for n_iterations in (60, 150):
        cut_short(by_hand(twins.student, y), tmp_path, n_iterations, **how)
    resumed = hsmm.sample(by_hand(twins.student, y), checkpoint=tmp_path, **SHORT | how)
    assert "n_gradients" in resumed.sample_stats
    assert_same_draws(resumed, hsmm.sample(by_hand(twins.student, y), **SHORT | how))


def test_a_run_without_a_seed_takes_the_stored_one_and_a_finished_one_draws_nothing(tmp_path):
    how = SHORT | {"random_seed": None, "checkpoint": tmp_path}
    first = hsmm.sample(means_only(), **how)
    assert_same_draws(hsmm.sample(means_only(), callback=cut_after(1), **how), first)


@pytest.mark.parametrize("damage", ["torn", "flipped", "missing"])
@pytest.mark.mostly_slow
def test_a_damaged_record_falls_back_to_the_one_before(damage, tmp_path):
    whole = hsmm.sample(means_only(), checkpoint=tmp_path, **SHORT)
    path = sorted(tmp_path.glob("record-*"))[-3]
    content = path.read_bytes()
    if damage == "missing":
        path.unlink()
    elif damage == "torn":
        path.write_bytes(content[: len(content) // 2])
    else:
        at = zipfile.ZipFile(path).infolist()[-1].header_offset + 100
        path.write_bytes(content[:at] + bytes([content[at] ^ 1]) + content[at + 1 :])
    counter = cut_after(0)
    with pytest.warns(hsmm.FitWarning, match=f"{path.name} is (damaged|missing)"):
        resumed = hsmm.sample(means_only(), checkpoint=tmp_path, callback=counter, **SHORT)
    assert len(counter.calls) == 6 + 6 + 2
    assert_same_draws(resumed, whole)


@pytest.mark.slow
def test_another_run_is_refused_by_name_and_costs_nothing(tmp_path):
    cut_short(by_hand(), tmp_path, 10)
    before = {path: path.read_bytes() for path in tmp_path.glob("record-*")}
    for model, how, name in [
        (by_hand(y=Y + (np.arange(60) == 59)), {}, "the data of `y`"),
        (by_hand(x=X + (np.arange(60) == 3)), {}, "the definition of `states`"),
        (by_hand(width=9.0), {}, "the definition of `mu`"),
        (by_hand(), {"draws": 21}, "`draws` was 20, and is now 21"),
        (by_hand(), {"random_seed": 1}, "`random_seed`"),
        (by_hand(), {"initvals": {"mu": np.array([9.0, 17])}}, "`initvals`"),
    ]:
        with pytest.raises(ValueError, match=f"belongs to another run.*{name}"):
            hsmm.sample(model, checkpoint=tmp_path, **SHORT | how)
    assert before == {path: path.read_bytes() for path in tmp_path.glob("record-*")}


@pytest.mark.slow
def test_given_steps_resume_as_the_same_objects_or_as_new_ones_but_not_with_other_settings(
    tmp_path,
):
    def steps(subsample=0.5, scaling=1.0):
        with model:
            emission = hsmm.EmissionStep([model["mu"]], subsample)
            return [
                hsmm.StateStep([model["states"]]),
                emission,
                pm.Metropolis([z], scaling=scaling),
            ]

    with means_only() as model:
        z = pm.Normal("z")
    used = steps()
    for given in (used, used, steps()):
        cut_short(model, tmp_path, 20, step=given)
    for given, name in [
        (steps(subsample=1), "2, EmissionStep"),
        (steps(scaling=2), "3, Metropolis"),
    ]:
        with pytest.raises(ValueError, match=f"settings of step {name}"):
            hsmm.sample(model, step=given, checkpoint=tmp_path, **SHORT)
    resumed = hsmm.sample(model, step=used, checkpoint=tmp_path, **SHORT)
    assert_same_draws(resumed, hsmm.sample(model, step=steps(), **SHORT))


def test_a_changed_logp_function_is_refused(tmp_path):
    def model(power):
        with means_only() as model:
            logp = lambda value, mu: -(abs(value - mu) ** power)  # noqa: E731
            pm.CustomDist("lab", model["mu"][0], logp=logp, observed=12.0)
        return model

    cut_short(model(2), tmp_path, 10)
    with pytest.raises(ValueError, match="log density of `lab`"):
        hsmm.sample(model(4), checkpoint=tmp_path, **SHORT)


def test_a_full_disk_is_said_once_and_what_was_missed_is_written_later(tmp_path, monkeypatch):
    def full_at_first(descriptor):
        if (calls.append(descriptor), len(calls))[1] < 5:
            raise OSError(errno.ENOSPC, "No space left on device")

    calls = []
    monkeypatch.setattr("os.fsync", full_at_first)
    with pytest.warns(hsmm.FitWarning, match="No space left") as caught:
        first = hsmm.sample(means_only(), checkpoint=tmp_path, **SHORT)
    assert len(caught) == 1
    assert_same_draws(
        hsmm.sample(means_only(), checkpoint=tmp_path, callback=cut_after(1), **SHORT), first
    )


def test_a_record_holds_no_pickle_and_can_name_no_class_of_its_own(tmp_path):
    cut_short(means_only(), tmp_path, 10)
    [path] = tmp_path.glob("record-*")
    with np.load(path, allow_pickle=False) as members:
        assert all(members[name].dtype.kind in "fiub" for name in members if name != "record.json")
    with pytest.raises(ValueError, match="holds a Popen"):
        Decoder({})({"class": "Popen", "fields": {"args": "true"}})


def test_two_names_for_one_generator_stay_one():
    rng = np.random.default_rng(0)
    first, second, other = Decoder({})(Encoder({})([rng, rng, np.random.default_rng(0)]))
    assert first is second is not other
    assert first.random() == rng.random()
