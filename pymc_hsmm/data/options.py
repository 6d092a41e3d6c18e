"""The choices that `build_model` and `sample` offer. The command line reads them without PyMC."""

from typing import Literal, get_args

Durations = Literal["negbinomial", "poisson", "geometric"]
Emission = Literal["normal", "student", "ar1", "poisson", "gamma"]
Priors = Literal["weak", "paper"]
Method = Literal["gibbs", "marginal"]
DurationUpdate = Literal["nuts", "metropolis"]

DURATIONS = get_args(Durations)
EMISSIONS = get_args(Emission)
PRIORS = get_args(Priors)
METHODS = get_args(Method)
DURATION_UPDATES = get_args(DurationUpdate)

DRAWS = 2000
TUNE = 1000
CHAINS = 4


def right_censored_by_default(durations: str, priors: str) -> bool:
    """The paper's model alone scores the last stay as complete."""
    return (durations, priors) != ("poisson", "paper")
