"""Keeping a run in a checkpoint as it goes, and taking it up from there."""

import hashlib
import secrets
import time
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pymc as pm
from pytensor.graph.basic import Variable
from pytensor.graph.traversal import ancestors

from pymc_hsmm.graph.model_logp import Factors, Point, Space, agree
from pymc_hsmm.inference.pymc_internals import append_rows, get_state_from_generator, rows_of
from pymc_hsmm.inference.runner.chains import Chain
from pymc_hsmm.inference.runner.plain_state import NotPlainError
from pymc_hsmm.inference.runner.run import Run
from pymc_hsmm.inference.runner.stopping import Schedule
from pymc_hsmm.interrupts import uninterrupted
from pymc_hsmm.storage.checkpoint import Checkpoint, Record, first_difference
from pymc_hsmm.symbolic.expressions import Interpreter, stored_value

SAVE_EVERY = 5.0  # seconds
_SEED = "`random_seed`"


def seed_for(checkpoint: Checkpoint) -> int:
    """Return the seed of a run that was given none: the stored one, or else a new one."""
    stored = checkpoint.records[0]["identity"].get(_SEED) if checkpoint.records else None
    return stored if isinstance(stored, int) else secrets.randbits(63)


def fingerprint(value: Any) -> Any:
    """Return a setting as JSON: as it is if it is short, and else as a digest."""
    if isinstance(value, np.generic):
        return value.item()
    if value is None or isinstance(value, bool | int | float | str):
        return value
    if isinstance(value, np.random.Generator):
        value = list(get_state_from_generator(value))
    if isinstance(value, Mapping):
        text = repr(sorted((str(key), repr(fingerprint(x))) for key, x in value.items()))
    elif isinstance(value, Sequence):
        text = repr(list(map(fingerprint, value)))
    elif (array := np.asarray(value)).dtype != object:
        text = f"{array.dtype} {array.shape} {hashlib.sha256(array.tobytes()).hexdigest()}"
    else:
        text = type(value).__name__
    return "#" + hashlib.sha256(text.encode()).hexdigest()[:24]


def _definition(x: Variable, named: set[Variable]) -> str:
    """Digest the operations and the numbers between a variable and the named ones that it reads."""
    parts = []
    for y in ancestors([x], blockers=named - {x}):
        if y in named and y is not x:
            parts.append(y.name)
        elif y.owner is not None:
            parts.append(type(getattr(y.owner.op, "scalar_op", y.owner.op)).__name__)
        elif (value := stored_value(y)) is not None:
            parts.append(fingerprint(np.asarray(value)))
    return fingerprint(sorted(parts))


def _identity_of(run: Run, random_seed: Any) -> dict[str, Any]:
    """List all that decides the draws, each under the name that a refusal would give it."""
    options, model = run.plan.options, run.plan.readings[0].model
    named, identity = set(model.named_vars.values()), dict[str, Any]()
    for x in [*model.observed_RVs, *model.data_vars]:
        identity[f"the data of `{x.name}`"] = _definition(model.rvs_to_values.get(x, x), named)
    for x in [*model.basic_RVs, *model.potentials, *model.deterministics]:
        identity[f"the definition of `{x.name}`"] = _definition(x, named)
    settings = {x: getattr(options, x) for x in ("method", "subsample", "duration_step", "temper")}
    for name in ("draws", "max_draws", "chains", "initvals"):
        settings[name] = options.arguments.get(name)
    settings["tune"] = run.plan.tune
    for own in options.step_options.values():
        settings |= own
    identity |= {f"`{name}`": fingerprint(x) for name, x in settings.items()}
    identity[_SEED] = random_seed
    identity["the steps"] = [f"{', '.join(x.variables)}: {x.step}" for x in run.plan.blocks]
    if "step" in options.arguments:
        pairs = enumerate(zip(run.sweep.methods, run.sweep.settings(), strict=True), 1)
        for i, (step, own) in pairs:
            identity[f"the settings of step {i}, {type(step).__name__}"] = fingerprint(own)
    identity["the stored variables"] = sorted(run.traces[0].varnames)
    return identity | {"the version of PyMC": pm.__version__}


def _log_densities(model: pm.Model, point: Point) -> dict[str, float]:
    """A user's own logp function is no part of the graph, but it shows in these."""
    space, factors = Space(model), [*model.basic_RVs, *model.potentials]
    terms = Interpreter(Factors(space, factors).terms.values())(space.bind(point))
    return {x.name: float(np.sum(term)) for x, term in zip(factors, terms, strict=True)}


class Keeper:
    """Adds the iterations since its last record, with the state of every chain, to a checkpoint."""

    def __init__(self, checkpoint: Checkpoint, run: Run, seed: Any) -> None:
        """`seed` is the `fingerprint` of `random_seed` from before anything was drawn."""
        self.checkpoint, self.run = checkpoint, run
        self.saved, self.due = [0] * len(run.chains), time.monotonic() + SAVE_EVERY
        try:
            self.fresh = run.sweep.state(strict=True)
        except NotPlainError as error:
            raise ValueError(
                f"The `sampling_state` of a step holds a {error}, which a checkpoint cannot store. "
                "It takes numbers, arrays, generators, and containers and dataclasses of those."
            ) from None
        self.identity = _identity_of(run, seed)

    def close(self, schedule: Schedule) -> None:
        """Save, and leave the steps as they were given, so that they can resume the run."""
        self.save(schedule)
        self.run.sweep.load(self.fresh)

    def resume(self, schedule: Schedule) -> Schedule:
        """Put the stored chains into the run. Return their schedule, or for a new run this one."""
        run, records = self.run, self.checkpoint.records
        if records:
            self._require_same_run(records[0])
            last = records[-1]
            schedule = Schedule(last["n_draws"])
            run.chains = [Chain(*chain) for chain in last["chains"]]
            run.began -= last["seconds"]
            run.make_room(run.lengths.tune + schedule.n_draws)
        while records:
            for trace, rows in zip(run.traces, records.pop(0)["rows"], strict=True):
                append_rows(trace, rows)
        self.saved = [chain.done for chain in run.chains]
        if self.saved != list(map(len, run.traces)):
            raise self.checkpoint.refusal("its records do not follow on from each other")
        self.checkpoint.drop_damaged()
        return schedule

    def _require_same_run(self, first: Record) -> None:
        if cause := first_difference(first["identity"], self.identity):
            raise self.checkpoint.refusal(cause)
        found = _log_densities(self.run.plan.model, first["chains"][0][1])
        for name, expected in first["log_densities"].items():
            if not agree(found[name], expected, abs(expected)):
                raise self.checkpoint.refusal(f"it differs in the log density of `{name}`")

    def save_if_due(self, schedule: Schedule) -> None:
        if time.monotonic() >= self.due:
            self.save(schedule)

    @uninterrupted
    def save(self, schedule: Schedule) -> None:
        run, done = self.run, [chain.done for chain in self.run.chains]
        self.due = time.monotonic() + SAVE_EVERY
        if done == self.saved:
            return
        record = {
            "seconds": run.seconds,
            "n_draws": int(schedule.n_draws),
            "chains": run.chains,
            "rows": [rows_of(*own) for own in zip(run.traces, self.saved, done, strict=True)],
        }
        if self.checkpoint.n_records == 0:
            record["identity"] = self.identity
            record["log_densities"] = _log_densities(run.plan.model, run.chains[0].point)
        if self.checkpoint.append(record):
            self.saved = done
