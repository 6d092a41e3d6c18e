"""What `sample` is asked to keep, settled and checked before the first draw."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import pymc as pm
from pytensor.tensor import TensorVariable

from pymc_hsmm.graph.chain_model import ChainModel
from pymc_hsmm.inference.plan import Plan
from pymc_hsmm.limits import require_memory
from pymc_hsmm.posterior.derived import indexed_times, sources
from pymc_hsmm.spec.options import DRAWS
from pymc_hsmm.symbolic.expressions import peek

PATH_BUDGET = 200e6  # bytes; PyMC holds a few copies while it assembles the result
_COPIES = 2  # of the draws, at the least, while the result is assembled
_STATS = 200  # bytes of sampler stats in an iteration


def _names(argument: str, given: bool | Sequence[str], among: list[TensorVariable]) -> list[str]:
    allowed = [x.name for x in among]
    if isinstance(given, bool):
        return allowed if given else []
    names = [given] if isinstance(given, str) else list(given)
    if unknown := [name for name in names if name not in allowed]:
        raise ValueError(f"`{argument}` names {unknown[0]!r}, but can name only {allowed}.")
    return names


@dataclass(frozen=True)
class Request:
    """Variables by name: those to be `kept`, those `needed` on the way, and those to be scored."""

    kept: list[str]
    needed: list[str]
    log_likelihood: list[str]
    log_prior: list[str]

    @classmethod
    def take(
        cls, options: dict[str, Any], readings: Sequence[ChainModel], store_paths: bool | None
    ) -> "Request":
        """Take these out of the arguments of `pm.sample`, and try out what that does last."""
        model = readings[0].model
        conversion = options["idata_kwargs"] = dict(options.get("idata_kwargs", {}))
        likelihood = _names(
            "log_likelihood", conversion.pop("log_likelihood", False), model.observed_RVs
        )
        prior = _names("log_prior", conversion.pop("log_prior", False), model.free_RVs)
        if "var_names" in options:
            kept = _names("var_names", options.pop("var_names"), model.unobserved_RVs)
            paths = [r.chain.name for r in readings if store_paths and r.observed_path is None]
            kept = list(dict.fromkeys([*kept, *paths]))
        else:
            kept = _by_default(readings, options, store_paths)
        if not kept:
            raise ValueError("There is no variable to keep: see `var_names`.")

        needed = set(kept)
        if likelihood or prior:
            needed |= {rv.name for rv in model.free_RVs}
        for x in model.deterministics:  # so that it can be worked out again under other labels
            if x.name in kept and all(rv.name in kept for rv in readings[0].parameters):
                needed |= sources(readings[0], x)
        variables = [x for x in model.unobserved_RVs if x.name in needed]
        trial = {x.name: value[None] for x, value in zip(variables, peek(variables), strict=True)}
        _require_room(sum(x.nbytes for x in trial.values()), options)
        for x in variables:
            if len(dims := (conversion.get("dims") or {}).get(x.name, ())) > x.ndim:
                raise ValueError(f"`{x.name}` has {x.ndim} axes, too few for the dims {dims}.")
        if conversion:
            pm.to_inference_data(prior=trial, model=model, **conversion)
        if options.get("nuts_sampler", "pymc") == "pymc":
            conversion["coords"] = indexed_times(model) | dict(conversion.get("coords") or {})
        return cls(kept, [x.name for x in variables], likelihood, prior)

    def to_draw(self, plan: Plan) -> list[str]:
        """Name what the sampler must record. A path that is summed out needs all the parameters."""
        names, wanted = [x.name for x in plan.model.unobserved_RVs], {*self.needed}
        if wanted - {*names}:
            wanted |= {rv.name for rv in plan.readings[0].parameters}
        return [name for name in names if name in wanted]


def _require_room(per_draw: int, options: Mapping[str, Any]) -> None:
    """Refuse a run that must fill memory. One of draws="auto" may stop long before its ceiling."""
    draws = min(options["max_draws"], DRAWS) if "max_draws" in options else options["draws"]
    n_bytes = (
        (_COPIES * per_draw + _STATS) * options["chains"] * float(draws + options.get("tune", 0))
    )
    require_memory(n_bytes, "The draws", "Ask for fewer draws or chains, or set store_paths=False.")


def _by_default(
    readings: Sequence[ChainModel], options: Mapping[str, Any], store_paths: bool | None
) -> list[str]:
    """Leave out what is as long as the series and can be drawn again, if it would fill memory."""
    variables = readings[0].model.unobserved_RVs
    if store_paths is None:
        per_draw = sum(2 * reading.n_steps for reading in readings)
        if "max_draws" in options:  # few runs come near the ceiling
            length = (options["max_draws"] + options.get("tune", 0)) // 2
        else:
            length = options["draws"] + options["tune"]
        store_paths = per_draw * options["chains"] * length < PATH_BUDGET
    short = [x.name for x in variables if not any(r.reads_path(x) for r in readings)]
    if short and not store_paths:
        return short
    filled = {o.name for r in readings for o in r.observations}
    return [x.name for x in variables if x.name not in filled]
