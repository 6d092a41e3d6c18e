"""The choices that `build_model` and `sample` offer. The command line reads them without PyMC."""

from typing import Literal, get_args

Durations = Literal["negbinomial", "poisson", "geometric"]
Emission = Literal[
    "normal", "student", "ar1", "mvnormal", "lognormal", "gamma", "weibull", "beta", "poisson",
    "zero_inflated_poisson", "negbinomial", "zero_inflated_negbinomial", "bernoulli",
    "categorical", "vonmises", "restarting_ar1", "restarting_student_ar1", "student_ar1", "ar2",
    "student_ar2", "ar3", "student_ar3", "ar4", "student_ar4", "auto",
]  # fmt: skip
Priors = Literal["weak", "paper"]
Method = Literal["gibbs", "marginal", "laplace"]
DurationUpdate = Literal["auto", "nuts", "metropolis"]

DURATIONS = get_args(Durations)
EMISSIONS = get_args(Emission)
PRIORS = get_args(Priors)
METHODS = get_args(Method)
DURATION_UPDATES = get_args(DurationUpdate)

AUTO = "auto"
# What it chooses among, simplest first: the order, Student shocks, and a restart with each stay.
NOISES = {
    "normal": (0, False, False),
    "student": (0, True, False),
    "restarting_ar1": (1, False, True),
    "ar1": (1, False, False),
    "restarting_student_ar1": (1, True, True),
    "student_ar1": (1, True, False),
} | {f"{'student_' * x}ar{order}": (order, x, False) for order in (2, 3, 4) for x in (False, True)}

FORMAT_1_PRIORS = "weak, format 1"  # what "weak" means in results of that format

DRAWS = 2000
TUNE = 1000
CHAINS = 4
MAX_DRAWS = 5000  # for each chain, of draws="auto"


def right_censored_by_default(durations: str, priors: object, hazard: object) -> bool:
    """The paper's model alone scores the last stay as complete."""
    return (durations, priors) != ("poisson", "paper") or hazard is not None
