"""The flags that hold a table, as the arguments of `build_model`."""

import re
from argparse import Namespace
from typing import Any

from pymc_hsmm.columns.names import state_number

# A key ends at the first = that is no part of a comparison, a call or a quoted name.
_PAIR = re.compile(r"\s*(?:`([^`]+)`|([^=<>!`(]+?))\s*=(?!=)\s*(.*)", re.DOTALL)


def _pairs(flag: str, items: list[str], last: bool = False) -> dict[str, str]:
    """Split each KEY=VALUE; at its `last` =, if the values hold none."""
    table = {}
    for item in items:
        if last and "=" in item:
            key, _, value = item.rpartition("=")
        elif match := _PAIR.fullmatch(item):
            key, value = match[1] or match[2], match[3]
        else:
            raise ValueError(f"{flag} needs NAME=VALUE, not {item!r}.")
        table[key.strip()] = value.strip()
    return table


def _formulas(flag: str, items: list[str] | None) -> str | dict[str, str] | None:
    """Return one formula for all, or one for each key. Of several for all, the last counts."""
    if items is None or not any(map(_PAIR.fullmatch, items)):
        return items[-1] if items else None
    return _pairs(flag, items)


def _state(label: str, states: list[Any]) -> int:
    if (number := state_number(label, states)) is None:
        raise ValueError(f"There is no state {label!r}; they are {states}.")
    return number


def _limits(text: str) -> list[float | None]:
    low, _, high = text.partition(":")
    try:
        return [float(x) if x.strip() else None for x in (low, high)]
    except ValueError:
        raise ValueError(
            f"--censored needs limits such as 0.1, :99 or 0:99, not {text!r}."
        ) from None


def _one_or_each(flag: str, items: list[str]) -> str | dict[str, str]:
    return items[0] if len(items) == 1 and "=" not in items[0] else _pairs(flag, items, last=True)


def emission_of(arguments: Namespace) -> str | dict[str, str] | None:
    """Return the family, or that of each column."""
    return arguments.emission and _one_or_each("--emission", arguments.emission)


def model_tables(arguments: Namespace) -> dict[str, Any]:
    """Return `duration`, `hazard`, and those of the other tables and lists that are given."""
    n_states = min(arguments.states)
    states = arguments.state_names or list(range(n_states))
    model: dict[str, Any] = {"duration": _formulas("--duration", arguments.duration) or "1"}
    model["hazard"] = _formulas("--hazard", arguments.hazard)
    for role, by_state in model.items():
        if isinstance(by_state, dict):
            model[role] = {states[_state(key, states)]: x for key, x in by_state.items()}
    if arguments.mean:
        model["mean"] = _formulas("--mean", arguments.mean)
    if arguments.transform:
        model["transform"] = _one_or_each("--transform", arguments.transform)
    if arguments.tied:
        model["tied"] = arguments.tied
    if arguments.censored:
        limits = _pairs("--censored", arguments.censored, last=True)
        model["censored"] = {column: _limits(text) for column, text in limits.items()}
    if arguments.prior:
        if arguments.paper or arguments.priors == "paper":
            raise ValueError("--prior changes the weak priors, so it cannot go with the paper's.")
        model["priors"] = _pairs("--prior", arguments.prior)
    if arguments.allowed_jumps:
        if len(arguments.states) > 1:
            raise ValueError("--allowed-jumps needs a single number of --states.")
        if len(states) != n_states:
            raise ValueError(f"--state-names needs {n_states} different names, not {states}.")
        mask = model["allowed_jumps"] = [[False] * n_states for _ in range(n_states)]
        for jump in arguments.allowed_jumps:
            source, _, target = jump.partition(":")
            mask[_state(source, states)][_state(target, states)] = True
    return model
