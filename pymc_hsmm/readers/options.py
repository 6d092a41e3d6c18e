"""The arguments of `read_series`, checked and in one form."""

import contextlib
import json
import math
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field, fields, replace
from numbers import Integral, Real
from typing import Any, Literal, get_args

import numpy as np

from pymc_hsmm.readers.aggregation import RULES
from pymc_hsmm.readers.gaps import MAX_FILL

Duplicates = Literal["error", "mean", "first", "last"]
BadTimes = Literal["error", "skip"]

EVERY_COLUMN = "*"
SEASON = "season"  # the column that `months` adds
_ROLES = ("columns", "y", "covariates", "sequence")
_BY_COLUMN = ("where", "valid", "aggregate", "na_values", "mark_values")


def listed(given: Any) -> list[Any]:
    """Return none, one or several values as a list."""
    if given is None or given is False:
        return []
    return list(given) if isinstance(given, Iterable) and not isinstance(given, str) else [given]


def _mapping(option: str, given: Any, example: str) -> dict[str, Any]:
    if given is not None and not isinstance(given, Mapping):
        raise ValueError(f"`{option}` must be a dict such as {example}, not {given!r}.")
    return {str(name): value for name, value in (given or {}).items()}


def _range(name: str, given: Any) -> tuple[float | None, float | None]:
    limits = listed(given)
    if len(limits) != 2 or not all(x is None or (isinstance(x, Real) and x == x) for x in limits):
        raise ValueError(
            f"`valid` needs a lowest and a highest value of {name!r}, as in (0, 100) or (0, None), "
            f"not {given!r}."
        )
    low, high = (None if x is None or np.isinf(x) else float(x) for x in limits)
    if low is not None and high is not None and low > high:
        raise ValueError(
            f"The `valid` range of {name!r} must rise, not go from {low:g} to {high:g}."
        )
    return low, high


def _mark_values(given: Any) -> dict[str, dict[str, float]]:
    """Return the values of marks by column."""
    table: dict[str, dict[str, float]] = {}
    for key, value in _mapping("mark_values", given, '{"T": 0.05}').items():
        column, marks = (key, value) if isinstance(value, Mapping) else (EVERY_COLUMN, {key: value})
        for mark, number in marks.items():
            if not isinstance(number, Real) or not math.isfinite(number) or not str(mark).strip():
                raise ValueError(
                    f"`mark_values` needs a mark and its number, not {mark!r}: {number!r}."
                )
            table.setdefault(column, {})[str(mark)] = float(number)
    return table


def _pairs(kept: Any) -> dict[str, list[Any]]:
    """Return the labels that `where` keeps. None stands for an empty cell."""
    table = _mapping("where", kept, '{"kind": "routine"}')
    labels = {name: [x] if x is None or x is False else listed(x) for name, x in table.items()}
    if empty := [name for name, own in labels.items() if not own]:
        raise ValueError(f"`where` lists no value of {empty[0]!r} to keep.")
    return {k: [x.item() if isinstance(x, np.generic) else x for x in v] for k, v in labels.items()}


@dataclass(frozen=True)
class ReadOptions:
    """`read_series` documents these. Make them with `of`.

    Two more are for files that go on from a fit. Its last season may have just begun, hence
    `keep_short_seasons`, and its last step may not have been over, hence `last_steps`.
    """

    time: Any = None
    columns: list[str] | None = None
    y: list[str] = field(default_factory=list)
    covariates: list[str] = field(default_factory=list)
    sequence: list[str] = field(default_factory=list)
    where: dict[str, list[Any]] = field(default_factory=dict)
    pivot: list[str] = field(default_factory=list)
    valid: dict[str, tuple[float | None, float | None]] = field(default_factory=dict)
    months: list[int] = field(default_factory=list)
    step: Any = None
    aggregate: dict[str, str] = field(default_factory=dict)
    start: Any = None
    end: Any = None
    split_gap: int | None = None
    max_fill: int = MAX_FILL
    max_steps: int | None = None
    duplicates: Duplicates = "error"
    bad_times: BadTimes = "error"
    na_values: dict[str, list[Any]] = field(default_factory=dict)
    mark_values: dict[str, dict[str, float]] = field(default_factory=dict)
    dayfirst: bool | None = None
    time_format: str | None = None
    timezone: Any = None
    decimal: str | None = None
    encoding: str | None = None
    sheet: str | None = None
    keep_short_seasons: bool = False
    last_steps: str | None = None

    @classmethod
    def of(cls, **given: Any) -> "ReadOptions":
        """Take the arguments in any of the forms that `read_series` allows."""
        for name in ("y", "covariates", "sequence", "pivot"):
            given[name] = listed(given.get(name))
        if given.get("columns") is not None:
            given["columns"] = listed(given["columns"])
        months, rules, marks = map(given.get, ("months", "aggregate", "na_values"))
        if months is not None and not (
            listed(months)
            and all(isinstance(x, Integral) and 1 <= int(x) <= 12 for x in listed(months))
        ):
            raise ValueError(
                f"`months` needs numbers from 1 to 12, as in [6, 7, 8], not {months!r}."
            )
        given["months"] = list(dict.fromkeys(map(int, listed(months))))
        given["where"] = _pairs(given.get("where"))
        ranges = _mapping("valid", given.get("valid"), '{"y": (0, 100)}')
        given["valid"] = {name: _range(name, limits) for name, limits in ranges.items()}
        rules = {EVERY_COLUMN: rules} if isinstance(rules, str) else rules
        given["aggregate"] = _mapping("aggregate", rules, '{"rain": "sum"}')
        if not isinstance(marks, Mapping):
            marks = {EVERY_COLUMN: marks} if listed(marks) else {}
        given["na_values"] = {name: listed(own) for name, own in marks.items()}
        given["mark_values"] = _mark_values(given.get("mark_values"))
        return cls(**given)

    def __post_init__(self) -> None:
        for option, value, choices in (
            ("duplicates", self.duplicates, get_args(Duplicates)),
            ("bad_times", self.bad_times, get_args(BadTimes)),
            ("decimal", self.decimal or ".", (".", ",")),
            *(("aggregate", rule, tuple(RULES)) for rule in self.aggregate.values()),
        ):
            if value not in choices:
                raise ValueError(f"`{option}` must be one of {choices}, not {value!r}.")
        if len(self.pivot) not in (0, 2) or len(set(self.pivot)) == 1:
            raise ValueError(
                f"`pivot` needs the column of names and the column of values, not {self.pivot}."
            )
        if self.aggregate and self.step is None:
            raise ValueError("`aggregate` says how to reach a longer step, so it needs `step` too.")

    @property
    def keys(self) -> list[str]:
        """The columns of the file that tell series apart."""
        return [x for x in self.sequence if not (self.months and x == SEASON)]

    @property
    def asked(self) -> list[str]:
        """The columns of readings that were asked for by name."""
        names = dict.fromkeys([*(self.columns or ()), *self.y, *self.covariates])
        return [x for x in names if x not in self.sequence and not (self.months and x == SEASON)]

    @property
    def wanted(self) -> list[str]:
        """The names that the file's header should have."""
        names = [*listed(self.time), *self.keys, *self.where, *(self.pivot or self.asked)]
        return list(dict.fromkeys(map(str, names)))

    def with_remedy(self, remedy: Mapping[str, Any]) -> "ReadOptions":
        """Return these options with those of an error's remedy that concern the reader."""
        own, changes = {x.name: getattr(self, x.name) for x in fields(self)}, dict[str, Any]()
        for name, value in remedy.items():
            if name in _BY_COLUMN:
                changes[name] = merged_by_column(own[name], value)
            elif name == "sequence":
                changes[name] = list(dict.fromkeys([*self.sequence, *value]))
            elif name in own:
                changes[name] = value
        if names := remedy.get("rename"):
            for name in (x for x in ("time", "pivot", *_ROLES) if own[x]):
                changes[name] = [names.get(x, x) for x in listed(own[name])]
            for name in _BY_COLUMN:
                changes[name] = {names.get(x, x): value for x, value in own[name].items()}
        return replace(self, **changes)

    def changes_from(self, other: "ReadOptions") -> dict[str, Any]:
        """Return the arguments in which these options differ from others."""
        names = [x.name for x in fields(self) if x.name not in ("keep_short_seasons", "last_steps")]
        return {x: getattr(self, x) for x in names if getattr(self, x) != getattr(other, x)}

    def to_store(self) -> dict[str, Any]:
        """Return how later files are to be read, as plain JSON values. The period is left out."""
        stored = {}
        for name, value in self.changes_from(ReadOptions()).items():
            if name == "timezone":
                value = getattr(value, "key", None) or getattr(value, "zone", value)
                if not isinstance(value, str):
                    continue
            if name not in (*_ROLES, "start", "end"):
                with contextlib.suppress(TypeError):  # a key that JSON cannot hold
                    stored[name] = json.loads(json.dumps(value, default=str))
        return stored


def merged_by_column(old: Mapping[str, Any], new: Mapping[str, Any]) -> dict[str, Any]:
    """Join two options that are given by column. Marks add up, and anything else is replaced."""
    merged = dict(old)
    for name, value in new.items():
        if isinstance(value, Mapping):
            value = {**old.get(name, {}), **value}
        elif isinstance(value, list):
            value = list(dict.fromkeys([*old.get(name, ()), *value]))
        merged[name] = value
    return merged
