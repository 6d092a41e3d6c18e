"""`track_steps` against tracks that were simulated from their steps and turns."""

import numpy as np
import pandas as pd
import pytest

import pymc_hsmm as hsmm


def simulated(seed, n=40):
    rng = np.random.default_rng(seed)
    step, angle = rng.gamma(2, 50, n), rng.uniform(-3.1, 3.1, n)
    place = np.r_[0, np.cumsum(step * np.exp(1j * np.cumsum(angle)))[:-1]]
    step[-1] = angle[0] = angle[-1] = np.nan
    time = pd.date_range("2020-05-01", periods=n, freq="2h", unit="us")
    return pd.DataFrame(
        {"time": time, "x": place.real, "y": place.imag, "step": step, "angle": angle}
    )


@pytest.mark.parametrize("form", ["column", "text", "index", "none"])
def test_the_simulated_steps_and_turns_come_back(form):
    truth = simulated(0)
    data = truth[["time", "x", "y"]]
    data = {
        "column": data,
        "text": data.astype({"time": str}),
        "index": data.set_index("time"),
        "none": data[["x", "y"]].set_axis(range(5, 45)),
    }[form]
    found = hsmm.track_steps(data, "x", "y")
    np.testing.assert_allclose(found[["step", "angle"]], truth[["step", "angle"]])
    assert found.index.equals(data.index) and "step" not in data


def test_shuffled_animals_with_missing_fixes_and_late_clocks():
    truth = pd.concat([simulated(i).assign(id=x) for i, x in enumerate("ab")], ignore_index=True)
    data = truth.drop(index=10, columns=["step", "angle"])
    data.loc[50, "x"] = np.nan
    data["time"] += pd.to_timedelta(np.random.default_rng(0).integers(-90, 90, 79), unit="s")
    found = hsmm.track_steps(data.sample(frac=1, random_state=1), "x", "y", sequence="id")
    truth.loc[[9, 10, 49, 50], "step"] = truth.loc[[9, 10, 11, 49, 50, 51], "angle"] = np.nan
    columns = ["time", "id", "step", "angle"]
    found = found.sort_values("id", kind="stable", ignore_index=True)
    pd.testing.assert_frame_equal(found[columns], truth[columns])


@pytest.mark.parametrize("unit", ["s", "ns"])
@pytest.mark.parametrize("zone", [None, "Europe/Oslo"])
def test_times_keep_their_meaning_in_any_unit_and_zone(unit, zone):
    data = simulated(0).set_index("time").tz_localize(zone)
    data.index = data.index.as_unit(unit)
    assert hsmm.track_steps(data.drop(data.index[5])).index.tolist() == data.index.tolist()


def test_a_step_of_zero_has_no_direction():
    found = hsmm.track_steps(pd.DataFrame({"x": [0, 1, 1, 1, 1], "y": [0, 0, 0, 2, 1]}))
    np.testing.assert_array_equal(found["step"], [1, 0, 2, 1, np.nan])
    np.testing.assert_array_equal(found["angle"], [np.nan, np.nan, np.nan, np.pi, np.nan])


@pytest.mark.parametrize(("lon", "lat"), [(10, 0), (179.999, 60), (-20, -75)])
def test_degrees_agree_with_the_local_plane(lon, lat):
    truth, e2 = simulated(1), 0.00669438
    across = 6378137 / np.sqrt(1 - e2 * np.sin(np.radians(lat)) ** 2)  # the radii of curvature
    along = across**3 * (1 - e2) / 6378137**2
    east = lon + np.degrees(truth["x"] / across / np.cos(np.radians(lat)))
    data = pd.DataFrame(
        {"lon": (east + 180) % 360 - 180, "lat": lat + np.degrees(truth["y"] / along)}
    )
    found = hsmm.track_steps(data, "lon", "lat", lonlat=True)
    np.testing.assert_allclose(found["step"], truth["step"], rtol=2e-3)
    np.testing.assert_allclose(found["angle"], truth["angle"], atol=2e-3)
    with pytest.warns(UserWarning, match="lonlat=True"):
        hsmm.track_steps(data, "lon", "lat")
    with pytest.raises(ValueError, match="longitude"):
        hsmm.track_steps(data, "lat", "lon", lonlat=True)


@pytest.mark.parametrize("seed", range(5))
@pytest.mark.parametrize("unit", ["s", "min"])
def test_irregular_times_are_refused_with_a_remedy_that_works(seed, unit, tmp_path):
    data = simulated(0, 200).assign(id="a")
    gaps = np.random.default_rng(seed).integers(20, 200, 200)
    data["time"] = data["time"][0] + pd.to_timedelta(gaps.cumsum(), unit=unit)
    with pytest.raises(ValueError, match=r"fixes of id a are at irregular times") as caught:
        hsmm.track_steps(data, sequence="id")
    data.to_csv(tmp_path / "a.csv", index=False)
    step = str(caught.value).split('step="')[1].split('"')[0]
    regular = hsmm.read_series(tmp_path / "a.csv", step=step, aggregate="first")
    assert hsmm.track_steps(regular)["step"].count() > 0.7 * len(regular)


def test_animals_must_be_told_apart_and_share_their_step():
    both = pd.concat([simulated(0).assign(id="a"), simulated(1)[::2].assign(id="b")])
    with pytest.raises(ValueError, match=r"two fixes at 2020-05-01.*`sequence`"):
        hsmm.track_steps(both)
    with pytest.raises(ValueError, match="of id b are 4h apart"):
        hsmm.track_steps(both, sequence="id")


@pytest.mark.parametrize(
    ("spoil", "message"),
    [
        (lambda d: d.assign(x=10 + d["x"] / 1e5, y=60 + d["y"] / 1e5), "seem to be degrees"),
        (lambda d: d.assign(animal_id=["a", "b"] * 20), "name it in `sequence`"),
        (lambda d: d.assign(y=(d["y"] + 8e6).mask(d.index == 0, 0)), r"1 fix\(es\) lie at"),
        (lambda d: pd.concat([d[:16], d[16::2]]), "Only 16 of 28 fixes"),
    ],
)
def test_positions_that_would_give_false_steps_get_a_warning(spoil, message):
    with pytest.warns(UserWarning, match=message):
        hsmm.track_steps(spoil(simulated(0)))


def test_the_published_steps_of_the_muskox(data_folder):
    data = pd.read_csv(data_folder / "muskox.csv")
    found = hsmm.track_steps(data.drop(columns="step"), "x", "y")
    np.testing.assert_allclose(found["step"][:-1], data["step"][:-1], atol=0.02)
