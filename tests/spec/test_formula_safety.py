"""Formulas come from files. Whatever the text, it gives a design or a ValueError, and runs nothing.

In `tests`, `python data/test_formula_safety.py FIRST LAST` tries a range of seeds.
"""

import contextlib
import random
import sys
import warnings

import formulaic
import numpy as np
import pandas as pd
import pytest

from pymc_hsmm.spec.formula import Formula

RNG, N = np.random.default_rng(0), 24
FRAME = pd.DataFrame(
    {
        "a": RNG.gamma(2, size=N),
        "b": RNG.normal(size=N),
        "k": np.arange(N) % 3 + 1,
        "site": np.resize(np.array(["x", "y", "z", "z"], object), N),
        "wet": RNG.random(N) < 0.5,
    },
    pd.date_range("2020-01-01", periods=N, freq="3h"),
)
FACTORS = ["a", "b", "k", "site", "wet", "C(k)", "log(a)", "I(a ** 2)", "I(a > 1)", "{a - b}"]
FACTORS += ["scale(a)", "center(b)", "poly(a, 2)", "bs(b, df=4)", "cr(a, df=3)", "cc(b, df=3)"]
FACTORS += [
    "C(site, levels=['z', 'x', 'y'])",
    "I(site == 'x')",
    "I(a / log(2))",
    "I(wet & (b < 0))",
]
PAYLOAD = "open('ran', 'w').close()"
SCRAPS = [*"()[]{}`'\"\\#~|:,.=*@% \n", "\\x60", "\\x27", "\\x5c", "\\N{GRAVE ACCENT}", "'''", "**"]
SCRAPS += [PAYLOAD, "__import__('os')", ".__class__", "lambda: ", " for a in a", ":=", "f'{a}'"]
SCRAPS += ["_state=", "_context=", "factor_0_", "column_9_", "np.", "Q(", "\uff4fpen(", "9" * 12]
SCRAPS += [
    "I(9)**I(9)**I(9)**I(9)",
    "site*",
    "daily(",
    "df=",
    "\0",
    "\ud800",
    "(" * 300,
    "-" * 2000,
]
HOSTILE = [
    # Formulaic would cut out what stands between the backticks, quotes included, and run the rest.
    r"""C(a, ['\x5c', '\x60', "\x27\x60\x27, """
    r"""open(\x27ran\x27, \x27w\x27).close()\x5d\x29 \x23"])""",
    f"{{{PAYLOAD}()}} ~ a",  # it would evaluate the callee, to list the left-hand side's variables
    f"scale(a, _state={PAYLOAD})",
    f"scale(a, **{{'x': {PAYLOAD}}})",
    f'I(f"{{{PAYLOAD}}}")',
]

_events = None


def _audit(event, arguments):
    """Python reports each `eval`, `exec` and `open`, whoever calls it."""
    if _events is not None and (
        (event == "exec" and arguments[0].co_filename == "")  # as Formulaic compiles
        or (event == "open" and arguments[0] == "ran")
    ):
        _events.append(event)


sys.addaudithook(_audit)


@contextlib.contextmanager
def audited():
    global _events
    _events = []
    try:
        yield _events
    finally:
        _events = None


def ordinary(rng, depth=2):
    if depth == 0 or rng.random() < 0.3:
        return rng.choice(FACTORS)
    joined = rng.choice([" + ", "+", ":", " * ", "/"]).join(ordinary(rng, depth - 1) for _ in "ab")
    return rng.choice(["{}", "({})", "({})**2"]).format(joined)


def mangled(rng):
    text = rng.choice(HOSTILE) if rng.random() < 0.3 else ordinary(rng)
    for _ in range(rng.randint(1, 4)):
        at = rng.randrange(len(text) + 1)
        text = text[:at] + rng.choice(SCRAPS) + text[at + rng.choice([0, 0, 1, 3]) :]
    return text


def outcome(text):
    with audited() as events, warnings.catch_warnings():
        warnings.simplefilter("ignore")
        try:
            terms = Formula(text, FRAME.columns)(FRAME, [N])
        except ValueError:
            terms = None
    assert not events, text
    assert terms is None or np.isfinite(terms.to_numpy()).all(), text
    return terms


def test_the_audit_sees_formulaic_evaluate():
    with audited() as events:
        formulaic.model_matrix("log(a)", FRAME)
    assert "exec" in events


@pytest.mark.parametrize("text", HOSTILE)
def test_known_ways_in_are_shut(text, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    assert outcome(text) is None
    assert not list(tmp_path.iterdir())


@pytest.mark.mostly_slow
@pytest.mark.parametrize("seed", range(8))
def test_mangled_formulas_run_nothing(seed, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    rng = random.Random(seed)
    found = [outcome(mangled(rng)) is not None for _ in range(1500)]
    assert 0 < sum(found) < len(found)


def test_ordinary_formulas_mean_what_they_do_to_formulaic():
    rng = random.Random(0)
    for text in [*FACTORS, *(ordinary(rng) for _ in range(40))]:
        expected = formulaic.model_matrix(text, FRAME).iloc[:, 1:]
        found = outcome(text)
        assert list(found) == list(expected), text
        np.testing.assert_allclose(found, expected.astype(float), rtol=1e-12, err_msg=text)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("daily(100000)", "200 harmonics"),
        ("yearly(order=201)", "200 harmonics"),
        ("poly(a, 1000000000)", "200 degrees"),
        ("bs(a, df=1e9)", "200 degrees"),
        ("bs(bs(bs(a, df=100), df=100), df=100)", "2,000 terms"),
        ("daily(100):yearly(100)", "2,000 terms"),
        ("(a + b + k + wet + site) ** 30", "2,000 terms"),
        ("*".join(f"I(a + {k})" for k in range(40)), "2,000 terms"),
        (":".join(f"C(a + {k})" for k in range(40)), "2,000 terms"),
        ("a ** 1000000000", "from 1 to 30"),
        ("I(site * 1000000000)", "need numbers"),
        ("I(a + I(99999999999999999999) ** I(99999999999999999999))", "need numbers"),
        ("I(" + "-" * 5000 + "a)", "Cannot read|not allowed"),
        ("a + " * 6000 + "a", "20,000 characters"),
    ],
    ids=lambda x: x[:30],
)
def test_oversized_formulas_are_refused(text, message):
    with pytest.raises(ValueError, match=message):
        Formula(text, FRAME.columns)(FRAME, [N])


def test_large_formulas_of_real_use_are_not():
    assert outcome("daily(50) + bs(a, df=12) * C(site) + (a + b + k) ** 3").shape[1] == 145
    assert outcome(" + ".join(f"lag(a, {k})" for k in range(1, 1200))).shape[1] == 1199


if __name__ == "__main__":
    for seed in range(*map(int, sys.argv[1:])):
        rng = random.Random(seed)
        print(seed, sum(outcome(mangled(rng)) is not None for _ in range(1500)), "of 1500 read")
