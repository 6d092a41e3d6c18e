"""Which checks bear on which answer, and what they say of it."""

from enum import Enum
from typing import NamedTuple

import pandas as pd

# What a failed check means to a reader, and the answers that it touches. Any other touches all.
_ALL = ("regimes", "present", "end", "next", "covariates")
_DOUBTS = {
    "regimes": ("the regimes are not shown to be real", _ALL),
    "covariates": ("the covariates are not shown to matter", ("covariates",)),
    "convergence": ("the computation has not converged", _ALL),
    "divergences": ("the sampler may have missed some plausible answers", _ALL),
    "distinct_states": ("some regime is empty or nearly the same as another", _ALL),
    "priors": ("an assumption of the model outweighs the data", _ALL),
    "autocorrelation": (
        "autocorrelated noise may pass for changes of regime",
        ("regimes", "present", "end", "covariates"),
    ),
    "stay_spread": ("stays vary more in length than the model allows", ("end", "covariates")),
    "sequences": ("the states mostly tell the sequences apart", _ALL),
    "enough_stays": ("too few stays were seen", ("end", "next", "covariates")),
}
_TOO_REGULAR = ("stays vary less in length than the model says", ("end",))
# The failures that leave no answer standing, and those that leave no effect of a covariate.
_FATAL = ("regimes", "sequences")
_FATAL_TO_EFFECTS = (*_FATAL, "covariates", "stay_spread")
_OF_FORECASTS = ("convergence", "divergences", "distinct_states", "priors", "enough_stays")


class Grade(Enum):
    PASSED = "Checks passed"
    UNJUDGED = "Not tested"
    CAUTION = "Use with caution"
    FAILED = "Not supported"


class Trust(NamedTuple):
    """`own` is what is said of this very question; `doubts` are by their check's name."""

    grade: Grade
    own: str
    doubts: dict[str, str]


def verdict_on(answer: str, verdicts: pd.DataFrame, provisional: str = "") -> Trust:
    """Judge an answer by the result of `check`. `provisional` is a doubt about the whole fit."""
    spread_only = verdicts.attrs.get("spread_only", False)
    unjudged = {*verdicts.attrs.get("not_judged", ())}
    unjudged |= {"regimes", "covariates"} - {*verdicts.index}
    doubts = {}
    for name in verdicts.index[~verdicts["passed"]]:
        text, touched = _DOUBTS.get(name, (f"the check of {name.replace('_', ' ')} failed", _ALL))
        if name == "stay_spread" and verdicts.attrs.get("too_regular"):
            text, touched = _TOO_REGULAR
        if answer in touched:
            doubts[name] = text
    if provisional:
        doubts["convergence"] = provisional
    if any(name in doubts for name in (_FATAL_TO_EFFECTS if answer == "covariates" else _FATAL)):
        grade = Grade.FAILED
    elif doubts or spread_only:
        grade = Grade.CAUTION
    else:
        grade = Grade.UNJUDGED if {"regimes", answer} & unjudged else Grade.PASSED
    if "regimes" in unjudged and "regimes" in verdicts.index:
        doubts["regimes"] = "whether the regimes are real could not be judged"
    elif spread_only:
        doubts["regimes"] = "the regimes are shown to differ in spread only"
    doubts.pop(answer, None)
    own = verdicts["verdict"].get(answer, "")
    if answer == "regimes" and "sequences" in doubts:
        own = ""  # that the states differ says nothing, if it is the sequences that do
    if grade is Grade.PASSED and answer in ("end", "next"):
        own = "The checks test the fit, and not how well past forecasts turned out."
    return Trust(grade, own, doubts)


def verdict_on_forecast(verdicts: pd.DataFrame, provisional: str, caveats: list[str]) -> Trust:
    """Judge the chance of passing a threshold. `caveats` say why it is too sure, if it is."""
    failed = verdicts.index[~verdicts["passed"]]
    doubts = {name: _DOUBTS[name][0] for name in failed if name in _OF_FORECASTS}
    doubts |= {"convergence": provisional} if provisional else {}
    if doubts or caveats:
        return Trust(Grade.CAUTION, " ".join(caveats), doubts)
    return Trust(
        Grade.PASSED, "The checks test the fit, and not how well past warnings turned out.", {}
    )
