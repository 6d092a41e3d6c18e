"""The report's sentences against simulated series whose answers are known, and in a browser."""

import html
import json
import re
import shutil

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from scipy import stats
from scipy.signal import lfilter

import pymc_hsmm as hsmm
from pymc_hsmm._compat import with_groups
from pymc_hsmm.posterior.fit import APPROXIMATION, Fit
from pymc_hsmm.report import page as report
from pymc_hsmm.report.answers import Answers
from pymc_hsmm.report.drivers import _change
from pymc_hsmm.report.regime_descriptions import describe_regimes
from pymc_hsmm.report.timeline import _labels, _readings, _rising, timeline_data
from pymc_hsmm.report.trust import Grade, verdict_on
from pymc_hsmm.report.wording import Calendar, number
from pymc_hsmm.screening.state_choice import scores_compared
from pymc_hsmm.timeaxis.clock import Clock

CHECKS = ["convergence", "stay_spread", "autocorrelation", "enough_stays", "regimes", "covariates"]
HOSTILE = "</script><b>$x^"
PATH = np.repeat([0, 1, 0, 1], [30, 20, 40, 10])


def checks(failed=(), not_judged=()):
    rows = [(name not in failed, f"Verdict on {name}.", "") for name in CHECKS]
    table = pd.DataFrame(rows, CHECKS, ["passed", "verdict", "remedy"])
    table["status"] = [
        "failed" if name in failed else "not judged" if name in not_judged else "passed"
        for name in CHECKS
    ]
    table.attrs["not_judged"] = list(not_judged)
    return table


def series(path=PATH, freq="h", zone=None):
    """Readings of 10, 20, ... by state, and a wind that is 3 or 7 by turns."""
    time = pd.date_range("2020-06-01", periods=len(path), freq=freq, tz=zone)
    y = 10.0 * (1 + path) + np.resize([-1, 0, 0, 1, 0], len(path))
    return pd.DataFrame({"y": y, "wind": np.resize([3.0, 7.0], len(path))}, time)


def known(data, n_states=2, values=None, **options):
    """A fit whose draws are all alike. By default stays are geometric, and end at 1 in 20."""
    options = {"y": "y", "durations": "geometric"} | options
    model = hsmm.build_model(data, n_states=n_states, **options)
    n, n_coef = n_states, len(model.coords.get("coef", [0]))
    values = {
        "init": np.ones(n) / n,
        "P": (1 - np.eye(n)) / max(n - 1, 1),
        "beta": np.tile(np.eye(n_coef)[0] * np.log(19), (n, 1)),
        "mu": 10.0 * np.arange(1, n + 1),
        "sigma2": np.ones(n),
    } | (values or {})
    dims = {name: model.named_vars_to_dims[name] for name in values if name in model.named_vars}
    variables = {name: (("chain", "draw", *x), [[values[name]] * 2]) for name, x in dims.items()}
    coords = {dim: list(model.coords[dim]) for x in dims.values() for dim in x}
    posterior = xr.Dataset(variables, coords | {"chain": [0], "draw": [0, 1]})
    return Fit(with_groups(None, posterior=posterior), model)


def answers_of(fit, **settings):
    regimes = describe_regimes(fit, hsmm.state_probabilities(fit).values)
    return Answers(fit, settings, regimes, checks(), hsmm.summary(fit), 2)


def said(answers):
    return {
        answer.key: " ".join(f"{x.subject}: {x.text}".removeprefix(": ") for x in answer.lines)
        for answer in answers.all()
    }


@pytest.mark.parametrize(
    ("freq", "steps", "length", "later"),
    [
        ("s", 45, "45 seconds", "1 Jun 2020 00:00:45"),
        ("min", 1, "1 minute", "1 Jun 2020 00:01"),
        ("min", 150, "2.5 hours", "1 Jun 2020 02:30"),
        ("h", 1, "1 hour", "1 Jun 2020 01:00"),
        ("h", 60, "2.5 days", "3 Jun 2020 12:00"),
        ("D", 1, "1 day", "2 Jun 2020"),
        ("7D", 300, "5.7 years", "2 Mar 2026"),
        ("B", 5, "5 working days", "8 Jun 2020"),
        ("MS", 7, "7 months", "Jan 2021"),
        ("YS", 1, "1 year", "2022"),
        ("D", 1e12, "2,740,000,000 years", None),
    ],
)
def test_steps_become_time(freq, steps, length, later):
    time = pd.date_range("2020-06-01", periods=5, freq=freq)
    calendar = Calendar(time, Clock.of(time, [5]))
    assert (calendar.length(steps), calendar.after(0, steps)) == (length, later)


def test_numbers_are_round_and_plain():
    shown = list(map(number, [1234.5, -0.012345, 999.9, 2e-7, -0.0]))
    assert shown == ["1,230", "−0.0123", "1,000", "2e−07", "0"]


def test_the_answers_of_an_hourly_series():
    P = [[0, 0.5, 0.5], [0.25, 0, 0.75], [0.5, 0.5, 0]]
    text = said(answers_of(known(series(np.r_[[2] * 25, PATH]), 3, {"P": P})))
    assert text["regimes"].startswith(
        "Yes. The model distinguishes 3 regimes: "
        "state 0 (low y): y is about 10, mostly 9 to 11. It holds "
        "56% of the time, in about 2 stays of 35 hours on average."
    )
    assert text["present"] == (
        "At the end, 6 Jun 2020 04:00, the regime is state 1 (middle y), with a probability of "
        "over 99%. It has held for 10 hours, since 5 Jun 2020 19:00. state 1: y is about 20, "
        "mostly 19 to 21."
    )
    middle, high = re.fullmatch(
        r"About (\d+) hours after the end of the series, around 6 Jun 2020. "
        r"The 90% range is [12] hours? to (.*) days.",
        text["end"],
    ).groups()
    assert int(middle) == stats.geom.ppf(0.5, 1 / 20)
    assert float(high) == pytest.approx(stats.geom.ppf(0.95, 1 / 20) / 24, abs=0.11)
    assert text["next"] == "Most likely state 2 (high y) at 75%; otherwise state 0 (low y) at 25%."
    assert "--duration or --hazard" in text["covariates"]


def test_each_sequence_has_its_own_present_and_end():
    first, second = series(PATH[:90]), series(np.ones(12, int))
    data = pd.concat([first.assign(elk="elk-1"), second.assign(elk="b")])
    data.index = pd.Index([*range(90), *range(12)], name="time")
    beta = [[np.log(4)], [np.log(19)]]
    text = said(answers_of(known(data, values={"beta": beta}, sequence="elk")))
    assert "elk-1: At the end, step 89, the regime is state 0" in text["present"]
    assert "It has held for 40 steps, since step 50. elk b:" in text["present"]
    assert "throughout this run of readings, so for at least 12 steps" in text["present"]
    assert re.findall(r"About (\d+) steps", text["end"]) == ["4", "14"]
    assert re.findall(r"other regime, state (\d)", text["next"]) == ["1", "0"]


@pytest.mark.slow
def sites(n):
    """Site k ends with k + 1 hours in the high state, of 24."""
    paths = [np.repeat([0, 1], [23 - k, k + 1]) for k in range(n)]
    return known(
        pd.concat(series(x).assign(site=f"site {k}") for k, x in enumerate(paths)), sequence="site"
    )


def test_many_sequences_are_compared_in_one_table():
    fit = sites(9)
    answers = answers_of(fit)
    table = answers.table(hsmm.time_in_states(fit))
    assert table.names == [f"site {k}" for k in range(9)]
    for k, (low, high, present, age, end) in enumerate(table.rows):
        assert (low.text, high.text) == (f"{(23 - k) / 24:.0%}", f"{(k + 1) / 24:.0%}")
        assert (present.text, age.detail) == ("state 1", f"since 1 Jun 2020 {23 - k}:00")
        assert abs(int(end.text.removesuffix(" hours")) - stats.geom(1 / 20).median()) <= 1
    text = said(answers)
    assert list(text) == ["regimes", "end", "covariates"]
    assert "state 1 in 9" in text["end"] and "site 3" not in "".join(text.values())


def test_a_series_cut_at_gaps_has_one_present():
    data = pd.concat([series()[:40].assign(sequence=0), series()[60:].assign(sequence=1)])
    text = said(answers_of(known(data, sequence="sequence"), read={"split_gap": 3}))["present"]
    assert re.findall("At the end, (.*?),", text) == ["5 Jun 2020 03:00"]


def test_missing_last_readings_leave_the_present_uncertain():
    data = series(np.r_[PATH, [1] * 12])
    data.iloc[-12:, 0] = np.nan
    text = said(answers_of(known(data)))
    still = (1 + 0.9**12) / 2  # of a chain that flips at 1 in 20
    assert f"uncertain: state 1 (high y) at {still:.0%} or state 0" in text["present"]
    assert "12 hours past the last reading, of 5 Jun 2020 03:00" in text["present"]
    assert text["end"].startswith("Whichever it is")


@pytest.mark.slow
def test_an_absorbing_state_never_ends():
    data, jumps = series(PATH[:50]), [[0, 1], [0, 0]]
    values = {"P": np.array(jumps, float), "beta_free": [np.log(19)]}
    text = said(answers_of(known(data, values=values, allowed_jumps=jumps)))
    assert "once reached it is never left" in text["regimes"]
    assert text["end"].startswith("Never")
    assert text["next"].startswith("Nothing follows")


def test_a_subsampled_fit_owns_that_its_present_is_too_sure(monkeypatch):
    answers = answers_of(known(series()))
    assert answers.verdict("present").own == ""
    monkeypatch.setattr(answers.fit, "stat", {"subsample": np.array([0.2])}.get)
    assert "less certain than stated" in answers.verdict("present").own


def test_one_state_claims_nothing():
    answers = answers_of(known(series(np.zeros(20, int)), 1))
    comparison = scores_compared({1: np.zeros(9), 2: np.full(9, -1.0)})
    assert answers.all(comparison)[0].lines[0].text.startswith("None was found")
    [answer] = answers.all()
    assert answer.verdict is None
    assert "one state" in answer.lines[0].text
    assert "y is about 10" in answer.lines[1].text


def test_labels_and_angles_are_described_as_such():
    angle = np.where(PATH, np.resize([3.0, -3.0], 100), np.linspace(0, 20 * np.pi, 100) % 6 - 3)
    data = pd.DataFrame({"act": np.array(["rest", "walk"])[PATH], "turn": angle})
    values = {"act_p": np.eye(2) * 0.8 + 0.1, "turn_mu": [0.0, 3], "turn_kappa": [1.0, 1]}
    families = {"act": "categorical", "turn": "vonmises"}
    fit = known(data, values=values, y=list(families), emission=families)
    rest, walk = describe_regimes(fit, np.eye(2)[PATH])
    assert rest.name == "state 0 (act most often “rest”)"
    assert rest.readings.endswith("turn has no clear direction")
    assert re.fullmatch("act is “walk” in over 99% of readings; turn is near −?180°", walk.readings)


@pytest.fixture(scope="module")
def windy():
    """One sd of wind, about 2, doubles the odds of staying in the first state."""
    values = {"beta": [[np.log(19), np.log(2)], [np.log(19), 0]]}
    values["beta_hazard"] = [[0], [np.log(3)]]
    data = series(zone="America/Chicago")
    names = [HOSTILE, "bloom"]
    return known(data, values=values, duration="wind", hazard="wind", state_names=names)


@pytest.mark.slow
def test_effects_are_findings_only_where_the_checks_allow(windy):
    answers = answers_of(windy)

    def on_covariates(**verdicts):
        answers.verdicts = checks(**verdicts)
        return " ".join(line.text for line in answers._covariates())

    text = on_covariates()
    assert text.startswith("The length of stays depends on wind. While wind is higher by 2, a stay")
    assert "(high y) ends sooner: at each step the odds of its end are multiplied by 3 (" in text
    half = 2 ** (1 / windy.description.designs["X"].scale["wind"])  # the factor for one more
    longer = 100 * ((1 + 19 * half) / (1 + 19 / half) - 1)
    assert f"(low y) is {longer:.0f}% longer" in text
    assert f"{20 + longer / 5:.0f} hours in place of 20 hours" in text
    for name in ("regimes", "covariates", "stay_spread"):
        assert not re.search("longer|sooner|depends", on_covariates(failed=[name]))
    assert on_covariates(not_judged=["covariates"]).startswith("None is confirmed")
    assert on_covariates(not_judged=["regimes"]).startswith("None is confirmed")
    assert on_covariates(failed=["convergence"]).startswith("None is confirmed")


def test_a_level_is_set_against_its_reference_and_a_count_moves_by_one():
    frame = pd.DataFrame({"wind": ["NE", "NW", "SE"], "rain": [0, 1, 0]})
    terms = ["wind[T.NW]", "wind[T.SE]", "rain"]
    assert _change(terms[1], 0.4, frame, terms) == (1, "wind is “SE” rather than “NE”")
    assert _change("rain", 0.4, frame, terms) == (1, "rain is higher by 1")
    assert _change("log(par)", 0.4, frame, terms) == (0.5, "log(par) is higher by 0.5")


@pytest.mark.parametrize(
    ("verdicts", "grades"),
    [
        ({}, "PPPPP"),
        ({"failed": ["regimes"]}, "FFFFF"),
        ({"failed": ["covariates"]}, "PPPPF"),
        ({"failed": ["stay_spread"]}, "PPCPF"),
        ({"failed": ["convergence"]}, "CCCCC"),
        ({"not_judged": ["covariates"]}, "PPPPU"),
        ({"not_judged": ["regimes"]}, "UUUUU"),
    ],
)
def test_each_check_marks_the_answers_that_rest_on_it(verdicts, grades):
    keys = ["regimes", "present", "end", "next", "covariates"]
    found = [verdict_on(key, checks(**verdicts)) for key in keys]
    assert "".join(x.grade.name[0] for x in found) == grades
    assert found[-1].own == "Verdict on covariates."
    assert verdict_on("end", checks(**verdicts), "a first look").grade is not Grade.PASSED


def test_each_step_of_a_repeated_hour_has_its_own_place():
    time = pd.date_range("2020-11-01", periods=240, freq="min", tz="America/Chicago")
    wall, _ = _labels(time)
    x = _rising(wall)
    assert (np.diff(x) > 0).all()
    assert np.array_equal(x != wall, time.hour == 1)


def test_readings_keep_the_precision_that_tells_them_apart():
    noise = np.random.default_rng(0).normal(size=50)
    assert [_readings(level + noise)["type"] for level in (100, 1e9, 1e300)] == ["f4", "f8", "f8"]


def write(folder, fit, verdicts, **settings):
    settings |= {"file": "buoy.csv", "model": {"y": ["y"]}, "notes": []}
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(hsmm, "check", lambda _: verdicts)
        report.Report(fit, settings).write(folder)
    return (folder / "report.html").read_text(encoding="utf-8")


@pytest.mark.slow
def test_what_fails_costs_only_itself(windy, tmp_path, monkeypatch):
    for name in hsmm.__all__:
        if name.startswith("plot_"):
            monkeypatch.setattr(hsmm, name, lambda *_, **__: 1 / 0)
    monkeypatch.setattr(report, "scripts", lambda: 1 / 0)
    monkeypatch.setattr("pymc_hsmm.report.present_stay.time_left", lambda *_, **__: 1 / 0)
    monkeypatch.setitem(windy.idata["posterior"].attrs, APPROXIMATION, "laplace")
    with pytest.warns(hsmm.FitWarning, match="ZeroDivisionError"):
        page = write(tmp_path, windy, checks(failed=["covariates"]))
    assert page.count("could not be worked out") == 1
    assert page.count("could not be drawn") == 8
    assert "<script" not in page
    assert "It has held for 10 hours" in page
    assert page.index("A first look") < page.index("Perhaps.")
    # By the answer, four plots, two tables and among the checks; and no effect is put in words.
    assert page.count("Verdict on covariates.") == 8
    assert not re.search(r"stays (last \d|end sooner)|% longer|excludes zero<", page)


@pytest.fixture(scope="module")
def written(windy, tmp_path_factory):
    return write(tmp_path_factory.mktemp("report"), windy, checks())


@pytest.fixture(scope="module")
def browser():
    if not (chromium := shutil.which("chromium")):
        pytest.skip("chromium is not on the PATH, so the report is not opened in a browser")
    api = pytest.importorskip("playwright.sync_api", reason="Playwright drives the browser")
    with api.sync_playwright() as playwright:
        flags = ["--disable-gpu", "--disable-quic"]
        yield playwright.chromium.launch(executable_path=chromium, args=flags)


@pytest.fixture
def visit(browser, written, tmp_path):
    """Open the report offline, perhaps with another timeline. No error or request may follow."""
    faults, contexts = [], []

    def opened(timeline=None, scripts=True):
        text = written
        if timeline is not None:
            data = re.search('type="application/json">(.*?)</script>', text)[1]
            text = text.replace(data, json.dumps(timeline))
        path = tmp_path / "report.html"
        path.write_text(text, encoding="utf-8")
        options = {"timezone_id": "Asia/Tokyo", "viewport": {"width": 1100, "height": 1600}}
        contexts.append(browser.new_context(offline=True, java_script_enabled=scripts, **options))
        page = contexts[-1].new_page()
        page.set_default_timeout(120_000)
        page.on("pageerror", faults.append)
        page.on("console", lambda x: x.type == "error" and faults.append(x.text))
        page.on("request", lambda x: x.url.startswith(("file:", "data:")) or faults.append(x.url))
        page.goto(path.as_uri())
        if scripts:
            page.wait_for_selector("#timeline-picture", state="hidden")
            page.locator("#timeline-plot").scroll_into_view_if_needed()
        return page

    yield opened
    for context in contexts:
        context.close()
    assert faults == []


PLOT = "document.getElementById('timeline-plot')"


def trace(page, name):
    return page.evaluate(f"{PLOT}.data.find(x => x.meta === '{name}')")


def window(page):
    return pd.DatetimeIndex(page.evaluate(f"{PLOT}.layout.xaxis.range"))


def centre(element):
    box = element.bounding_box()
    return box["x"] + box["width"] / 2, box["y"] + box["height"] / 2


def hover_text(page, point):
    page.mouse.move(*centre(point))
    return page.locator(".hovertext").text_content()


def drag(page, left, right, y):
    """Zoom with the mouse, and wait until the steps in view are drawn anew."""
    redrawn = f"new Promise(done => {PLOT}.once('plotly_react', () => done()))"
    page.evaluate(f"void (window.redrawn = {redrawn})")
    page.mouse.move(left, y)
    page.mouse.down()
    page.mouse.move(right, y, steps=4)
    page.mouse.up()
    page.evaluate("Promise.race([redrawn, new Promise((_, fail) => setTimeout(fail, 120000))])")


@pytest.mark.slow
def test_the_page_opens_with_the_answer_and_can_be_zoomed_and_hovered(visit, written):
    page = visit()
    assert page.title() == "Regimes in buoy.csv"
    assert page.locator("h2").first.inner_text() == "Are there regimes?"
    for section in page.locator(".answer").all():
        words, verdict = (section.locator(x).bounding_box() for x in ("div", ".verdict"))
        assert verdict["x"] > words["x"] + words["width"]
    assert "Verdict on covariates." in page.inner_text("#answer-covariates")
    assert html.escape(HOSTILE) in written
    assert HOSTILE in page.inner_text("p.legend")

    points = page.locator(".subplot.xy3 .point")  # those of the first state come first
    assert points.count() == len(PATH)
    text = hover_text(page, points.nth(3))
    assert text.split() == f"2020-06-01 03:00 {HOSTILE} (low y): over 99%y: 11".split()

    whole = window(page)
    (left, y), (right, _) = centre(points.nth(10)), centre(points.nth(20))
    drag(page, left, right, y)
    hours = (window(page) - pd.Timestamp("2020-06-01")) / pd.Timedelta("1h")
    np.testing.assert_allclose(hours, [10, 20], atol=0.3)
    assert points.count() < 15
    page.click("#timeline-later")
    assert (window(page)[0] - pd.Timestamp("2020-06-01 15:00")).round("h") == pd.Timedelta(0)
    page.mouse.dblclick(left, y, delay=20)
    points.nth(len(PATH) - 1).wait_for(state="attached")
    assert window(page).equals(whole)


@pytest.mark.slow
def test_without_scripts_the_timeline_is_a_picture(visit):
    page = visit(scripts=False)
    assert page.locator("#timeline-picture img").bounding_box()["height"] > 200
    assert page.locator("#timeline-live").is_hidden()


@pytest.mark.slow
def test_one_minute_of_a_season_does_not_vanish(visit):
    path = np.zeros(314_000, int)
    path[[100_001, 250_003]] = 1
    data = series(path, "min")
    data["y"] += np.random.default_rng(0).normal(size=len(path))
    data.iloc[200_007, 0], data.iloc[250_003, 0] = 500, np.nan
    fit, chances = known(data), np.eye(2)[path]
    timeline = timeline_data(fit, describe_regimes(fit, chances), chances)
    assert len(json.dumps(timeline)) < 2e6
    page = visit(timeline)
    assert page.locator(".point").count() < 4000
    assert pd.DatetimeIndex(trace(page, "readings 0 1")["x"]).equals(data.index[[100_001]])
    starts = pd.DatetimeIndex(trace(page, "lane 1")["x"][::6]) + pd.Timedelta("30s")
    assert starts.equals(data.index[[100_001, 250_003]])

    for _ in range(3):  # zoom in on the spike, until every minute is drawn
        at = trace(page, "readings 0 0")["y"].index(500)
        spike = page.locator(".subplot.xy3 .point").nth(at)
        assert hover_text(page, spike).startswith(f"{data.index[200_007]:%Y-%m-%d %H:%M}")
        x, y = centre(spike)
        drag(page, x - 40, x + 40, y + 20)
    shown = trace(page, "readings 0 0")
    assert (np.diff(pd.DatetimeIndex(shown["x"])) == pd.Timedelta("1min")).all()
    np.testing.assert_allclose(shown["y"], data["y"][pd.DatetimeIndex(shown["x"])], rtol=1e-6)


@pytest.mark.slow
def test_sequences_that_overlap_in_time_are_shown_one_at_a_time(visit):
    data = pd.concat([series().assign(elk="a"), series(np.ones(12, int)).assign(elk="b")])
    fit, chances = known(data, sequence="elk"), np.eye(2)[np.r_[PATH, [1] * 12]]
    page = visit(timeline_data(fit, describe_regimes(fit, chances), chances))
    assert len(trace(page, "readings 0 1")["y"]) == 30
    page.select_option("#timeline-sequence", label="elk b")
    assert [len(trace(page, f"readings 0 {j}")["y"]) for j in (0, 1)] == [0, 12]


@pytest.mark.slow
def test_a_name_in_the_table_picks_its_sequence(browser, tmp_path):
    write(tmp_path, sites(9), checks())
    page = browser.new_page()
    page.goto((tmp_path / "report.html").as_uri())
    page.wait_for_selector("#timeline-picture", state="hidden")
    page.click("#sequences >> text=site 6")
    page.wait_for_function(f"() => {PLOT}.data.find(x => x.meta === 'readings 0 1').y.length === 7")
    assert page.input_value("#timeline-sequence") == "site 6"
    page.close()


def test_evidence_in_spread_only_is_no_yes_and_names_no_level():
    """Simulated: one wandering level, whose shocks are calm and restless by turns."""
    rng = np.random.default_rng(0)
    shocks = rng.normal(size=1500) * np.where(np.arange(1500) // 50 % 2, 1.0, 0.15)
    y = lfilter([1], [1, -0.98], shocks)
    fit = known(series(np.zeros(1500)).assign(y=y), values={"mu": np.quantile(y, [0.25, 0.75])})
    verdicts = checks()
    verdicts.attrs = hsmm.check(fit).attrs
    assert verdicts.attrs["spread_only"]
    chances = hsmm.state_probabilities(fit).values
    assert describe_regimes(fit, chances)[0].trait == "low y"
    regimes = describe_regimes(fit, chances, spread_only=True)
    answers = Answers(fit, {}, regimes, verdicts, hsmm.summary(fit), 2)
    assert said(answers)["regimes"].startswith("Only in how much the readings vary")
    assert not re.search(r"\b(Yes|low y|high y)\b", " ".join(said(answers).values()))
    assert {x.verdict.grade for x in answers.all() if x.verdict} == {Grade.CAUTION}
