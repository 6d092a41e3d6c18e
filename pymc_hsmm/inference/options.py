"""The arguments of `sample` and `plan`, checked once and given their defaults."""

import inspect
import os
from collections.abc import Mapping
from dataclasses import dataclass
from numbers import Integral
from typing import Any

import pymc as pm

from pymc_hsmm.inference.pymc_internals import STEP_METHODS
from pymc_hsmm.inference.steps.emission import require_rate
from pymc_hsmm.limits import require_run_within_limits
from pymc_hsmm.spec.options import (
    CHAINS,
    DRAWS,
    DURATION_UPDATES,
    MAX_DRAWS,
    METHODS,
    TUNE,
    DurationUpdate,
    Method,
)

APPROXIMATE_DRAWS = 500  # for each chain of method="laplace"; they are independent

_LAPLACE_ARGUMENTS = {
    "draws", "tune", "chains", "cores", "random_seed", "progressbar", "quiet", "initvals",
    "idata_kwargs", "var_names", "compute_convergence_checks", "return_inferencedata",
}  # fmt: skip
_RUNNER_ARGUMENTS = _LAPLACE_ARGUMENTS | {
    "max_draws", "step", "callback", "compile_kwargs", "discard_tuned_samples", "mp_ctx",
    "keep_warning_stat", "nuts_sampler", "init",
}  # fmt: skip


@dataclass(frozen=True)
class Options:
    """Our own arguments, and in `arguments` those of `pm.sample`.

    `step_options` are those for PyMC's steps, by the step's name, as in {"nuts": {...}}.
    """

    method: Method
    subsample: float | str
    duration_step: DurationUpdate
    temper: bool
    step_options: Mapping[str, Mapping[str, Any]]
    arguments: Mapping[str, Any]

    @classmethod
    def of(
        cls,
        method: Method = "gibbs",
        subsample: float | str = "auto",
        duration_step: DurationUpdate = "auto",
        temper: bool = False,
        **given: Any,
    ) -> "Options":
        if method not in METHODS or duration_step not in DURATION_UPDATES:
            raise ValueError(
                f"`method` is one of {METHODS}; `duration_step` of {DURATION_UPDATES}."
            )
        require_rate(subsample)
        arguments = _with_defaults(given, approximate=method == "laplace")
        if method == "laplace" and (unknown := sorted(arguments.keys() - _LAPLACE_ARGUMENTS)):
            raise ValueError(
                f'`{unknown[0]}` cannot be used with method="laplace", which runs no chains.'
            )
        if method != "gibbs" and subsample not in ("auto", 1):
            raise ValueError(f'method="{method}" uses all the data, so it cannot `subsample`.')
        if temper and (method != "gibbs" or "step" in arguments):
            raise ValueError('`temper` needs method="gibbs", and the steps that `sample` picks.')
        step_options = _take_step_options(arguments)
        options = cls(method, subsample, duration_step, bool(temper), step_options, arguments)
        if options.nuts_sampler != "pymc" and method == "gibbs":
            raise ValueError('Another `nuts_sampler` needs method="marginal".')
        if options.auto and (name := options.for_pymc_alone):
            raise ValueError(f'`{name}` cannot be used with draws="auto". Give a number of draws.')
        return options

    @property
    def auto(self) -> bool:
        """Whether the chains run until they have converged."""
        return "max_draws" in self.arguments

    @property
    def chains(self) -> int:
        return self.arguments["chains"]

    @property
    def n_iterations(self) -> int:
        """How many all chains make together. A run until convergence counts as a typical one."""
        arguments = self.arguments
        draws = min(arguments["max_draws"], DRAWS // 4) if self.auto else arguments["draws"]
        return self.chains * (arguments.get("tune", 0) + draws)

    @property
    def cores(self) -> int:
        """How many chains run at once."""
        return min(_cores(self.arguments), self.chains)

    @property
    def compile_kwargs(self) -> dict[str, Any]:
        return dict(self.arguments.get("compile_kwargs") or {})

    @property
    def nuts(self) -> Mapping[str, Any]:
        return self.step_options.get("nuts", {})

    @property
    def nuts_sampler(self) -> str:
        return self.arguments.get("nuts_sampler", "pymc")

    @property
    def for_pymc_alone(self) -> str | None:
        """Name an argument that `pm.sample` can honour and our runner cannot, if there is one."""
        return self.sets_up_nuts or min(self.arguments.keys() - _RUNNER_ARGUMENTS, default=None)

    @property
    def sets_up_nuts(self) -> str | None:
        """Name an argument that needs `pm.sample` to make the marginal route's NUTS, if any."""
        if self.nuts_sampler != "pymc":
            return "nuts_sampler"
        own = {*inspect.signature(pm.sample).parameters, *_RUNNER_ARGUMENTS}
        own -= {"nuts_sampler_kwargs", "backend"} | (set() if self.auto else {"init"})
        return min(self.arguments.keys() - own, default=None) if self.method == "marginal" else None


def _cores(arguments: Mapping[str, Any]) -> int:
    return arguments.get("cores") or min(4, os.cpu_count() or 1)


def _take_step_options(arguments: dict[str, Any]) -> dict[str, dict[str, Any]]:
    names = {getattr(step, "name", None) for step in STEP_METHODS}
    found = {name: dict(arguments.pop(name)) for name in list(arguments) if name in names}
    if "target_accept" in arguments:
        found.setdefault("nuts", {})["target_accept"] = arguments.pop("target_accept")
    return found


def _with_defaults(given: Mapping[str, Any], approximate: bool) -> dict[str, Any]:
    """With draws="auto" there is `max_draws` too, and `tune` is left for the plan to decide."""
    arguments: dict[str, Any] = {
        "draws": DRAWS,
        "chains": CHAINS,
        "compute_convergence_checks": False,
    }
    if approximate and given.get("draws") in (None, "auto"):
        given = {**given, "draws": APPROXIMATE_DRAWS}
    auto = isinstance(given.get("draws"), str) and given["draws"] == "auto"
    arguments |= {"max_draws": MAX_DRAWS} if auto else {"tune": TUNE}
    if given.get("max_draws") is not None and not auto:
        raise ValueError('`max_draws` applies only when sampling with draws="auto".')
    arguments |= {name: value for name, value in given.items() if value is not None}
    if given.get("chains", CHAINS) is None:  # as PyMC reads it
        arguments["chains"] = max(2, _cores(given))
    for name, least in [("max_draws" if auto else "draws", 1), ("tune", 0), ("chains", 1)]:
        value = arguments.get(name, least)
        if not (isinstance(value, Integral) and int(value) >= least):
            raise ValueError(f"`{name}` must be a whole number from {least} up, not {value!r}.")
    require_run_within_limits(arguments)
    if not arguments.get("return_inferencedata", True):
        raise ValueError(
            "hsmm.sample always returns labelled draws; use pm.sample for a MultiTrace."
        )
    return arguments
