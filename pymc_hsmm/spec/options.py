"""The choices that `build_model` and `sample` offer. The command line reads them without PyMC."""

from typing import Literal, NamedTuple, get_args

Durations = Literal["negbinomial", "poisson", "geometric", "gamma"]
Emission = Literal[
    "normal", "student", "ar1", "mvnormal", "lognormal", "gamma", "weibull", "beta", "poisson",
    "zero_inflated_poisson", "negbinomial", "zero_inflated_negbinomial", "bernoulli",
    "categorical", "vonmises", "restarting_ar1", "restarting_student_ar1", "student_ar1", "ar2",
    "student_ar2", "ar3", "student_ar3", "ar4", "student_ar4", "drifting_ar1",
    "drifting_student_ar1", "auto",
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
TRANSFORMS = ("log", "log10", "log1p", "sqrt")
DRIFT_WINDOW = 50  # steps, after which a reading's weight in the baseline has faded to a third


class NoiseOptions(NamedTuple):
    """An autoregression of this `order`; at order 1 it can `restart` in each stay, or `drift`."""

    order: int = 0
    student: bool = False
    restart: bool = False
    drift: bool = False


# What "auto" chooses among, simplest first.
NOISES = {
    "normal": NoiseOptions(),
    "student": NoiseOptions(student=True),
    "restarting_ar1": NoiseOptions(1, restart=True),
    "ar1": NoiseOptions(1),
    "restarting_student_ar1": NoiseOptions(1, student=True, restart=True),
    "student_ar1": NoiseOptions(1, student=True),
    **{
        f"{'student_' * x}ar{order}": NoiseOptions(order, x)
        for order in (2, 3, 4)
        for x in (False, True)
    },
    "drifting_ar1": NoiseOptions(1, drift=True),
    "drifting_student_ar1": NoiseOptions(1, student=True, drift=True),
}

# Keyword arguments of `read_series` that are flags of the same name.
READING = [
    "time", "step", "start", "end", "split_gap", "max_fill", "max_steps", "duplicates",
    "bad_times", "na_values", "dayfirst", "time_format", "timezone", "decimal", "encoding", "sheet",
    "where", "pivot", "valid", "months", "aggregate", "mark_values",
]  # fmt: skip

FORMAT_1_PRIORS = "weak, format 1"  # what "weak" means in results of that format

DRAWS = 2000
TUNE = 1000
CHAINS = 4
MAX_DRAWS = 5000  # for each chain, of draws="auto"


def right_censored_by_default(durations: str, priors: object, hazard: object) -> bool:
    """The paper's model alone scores the last stay as complete."""
    return (durations, priors) != ("poisson", "paper") or hazard is not None
