"""The numbers in the report's sentences, read back from their words. A trial of `odd.answers`."""

import re

import numpy as np
import pandas as pd
from scipy.special import softmax

import pymc_hsmm as hsmm
from odd.pairs import (
    Pair,
    answers_for,
    averaged,
    fitted,
    log_effects,
    mean_length,
    quantile_range,
    some_paths,
    stay_table,
    time_left_of,
    unit_of,
)
from pymc_hsmm.posterior.fit import Fit
from pymc_hsmm.report.answers import Answers
from pymc_hsmm.report.regime_descriptions import describe_regimes

_NUMBER = r"(\d[\d,]*\.?\d*(?:e[−+]\d+)?)"
_LENGTH = rf"{_NUMBER} (step|minute|hour|day|month|year)s?"
_HOURS = {"minute": 1 / 60, "hour": 1, "day": 24, "month": 730.5, "year": 8766, "step": 1}
_STEPS = {"h": 1, "D": 24, "30min": 0.5, "MS": 730.5}


def _said(pattern, text):
    """Read a number out of a sentence; "over 99%" and "under 1%" count as 99 and 1."""
    return float(re.search(pattern, text)[1].replace(",", "").replace("−", "-"))


def _said_length(told, before, text):
    unit = re.search(before + _LENGTH, text)[2]
    return (
        _said(before + _LENGTH, text)
        * _HOURS[unit]
        / _STEPS[told.clock["freq"] if told.clock else "h"]
    )


@answers_for()
def sentences(told):
    """The numbers with which the report opens, to the two digits that it gives."""
    if not told.ready_made:
        return
    world, paths = told.world, some_paths(told.world)
    fit = Fit(told.fit(paths=paths), told.model)
    regimes = describe_regimes(fit, hsmm.state_probabilities(fit).values)
    passed = pd.DataFrame({"passed": True, "verdict": ""}, ["regimes", "covariates"])
    answers = Answers(fit, {}, regimes, passed, hsmm.summary(fit), 400)
    lines = {answer.key: answer.lines for answer in answers.all()}
    names = [regimes[i].name for i in np.argsort(told.states)]

    def about(key, subject):
        own = [
            x
            for x in lines[key]
            if subject in re.split(", | and ", x.subject) or x.subject == subject
        ]
        return own[0].text

    chances = averaged(
        world, lambda draw: np.vstack([x.chances(softmax(x.joint)) for x in fitted(world, draw)])
    )
    readings = world.frame["y"].to_numpy() * told.y_unit
    for j, weights in enumerate(chances.T * ~np.isnan(readings)):
        if weights.sum() > 0.51 and world.family not in ("vonmises", "bernoulli"):
            order = np.argsort(readings)
            below = weights[order].cumsum() / weights.sum()
            low, median, high = readings[order][np.searchsorted(below, [0.1, 0.5, 0.9])]
            text = about("regimes", names[j])
            said = _said(rf"y is about (−?{_NUMBER})", text)
            assert abs(said - median) <= 0.11 * (high - low) + 1e-5 * abs(median), text
            assert ("every site together" in text) == (world.grouped and len(told.sequences) > 1)

    stays = stay_table(world, paths)
    for j, share in enumerate(chances.mean(axis=0)):
        text = about("regimes", names[j])
        yield Pair("share", _said(rf"holds \D*{_NUMBER}%", text), 100 * share, 1.0)
        if len(own := stays[stays["state"] == j]):
            length = np.mean([mean_length(x) for _, x in own.groupby("draw")])
            yield Pair("length", _said_length(told, "stays? of ", text), length, 0.05 * length)

    subject = f"site {told.labels[len(told.sequences) - 1]}" * (len(told.sequences) > 1)
    chances, following = time_left_of(world, world.future[:0])
    present, text = chances.sum(axis=(1, 2)), about("present", subject)
    pattern = rf"{re.escape(names[present.argmax()])}(?:, with a probability of| at) \D*{_NUMBER}%"
    yield Pair("present", _said(pattern, text), 100 * present.max(), 1.0)
    middle, slack = quantile_range(chances.sum(axis=(0, 1)), 0.5)
    found = _said_length(told, "[Aa]bout ", about("end", subject))
    yield Pair("end", found, middle + 1, slack + 0.05 * (middle + 1))
    if world.k > 2:
        likeliest = np.mean(following, axis=0)
        pattern = rf"{re.escape(names[likeliest.argmax()])} at \D*{_NUMBER}%"
        yield Pair("next", _said(pattern, about("next", subject)), 100 * likeliest.max(), 1.0)

    for role, opening in [("duration", "If"), ("hazard", "While")]:
        effects = log_effects(world, role)
        for i, term in enumerate(world.terms[role]):
            for j in range(world.k):
                start = rf"{opening} {re.escape(term)} is higher by {_NUMBER}.* in "
                start += re.escape(f"{names[j]} ")
                own = [x.text for x in lines["covariates"] if re.match(start, x.text)]
                clear = np.quantile(effects[:, i, j], [0.025, 0.975]).prod() > 1e-20
                assert len(own) == (clear and not term.startswith("C(")), (term, j, own)
                for text in own:
                    change = _said(start, text) / unit_of(told, role, i)
                    ratio = np.exp(np.median(effects[:, i, j]) * change)
                    if role == "hazard" or "times as long" in text:
                        found = _said(rf"(?:multiplied by|lasts) {_NUMBER}", text)
                    else:
                        sign = 1 if "% longer" in text else -1
                        found = 1 + sign * _said(rf"is {_NUMBER}% ", text) / 100
                    np.testing.assert_allclose(found, ratio, rtol=0.05, err_msg=text)
