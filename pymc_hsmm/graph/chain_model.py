"""A chain of a model together with its emission table: what the steps and the answers read."""

from collections.abc import Callable
from functools import cached_property, wraps
from typing import TypeVar

import pymc as pm
from pytensor.tensor import TensorVariable

from pymc_hsmm.graph.chain_graph import ChainGraph, find_chains
from pymc_hsmm.graph.emission_table import EmissionTable, emission_table
from pymc_hsmm.graph.watch import DataWatch

Result = TypeVar("Result")


class ChainModel(ChainGraph):
    """Adds the evidence, which is built and checked when it is first asked for."""

    @classmethod
    def around(cls, model: pm.Model, variable: TensorVariable) -> "ChainModel":
        """Read the chain that a variable belongs with: one that it feeds, or is observed with."""
        readings = [cls(model, chain) for chain in find_chains(model)]
        for reading in readings:
            if {reading.chain, *reading.dependents}.intersection(reading.children(variable)):
                return reading
        return readings[0]

    @cached_property
    def evidence(self) -> EmissionTable:
        return emission_table(self)

    @property
    def emission(self) -> TensorVariable:
        """The log density of each step's evidence in each state, as (state, time)."""
        return self.evidence.table


def once_per_reading(function: Callable[[ChainModel], Result]) -> Callable[[ChainModel], Result]:
    """Keep a function's result with the reading, until any of the model's data are set."""

    @wraps(function)
    def kept(reading: ChainModel) -> Result:
        results = vars(reading).setdefault("_results", {})
        name = function.__qualname__
        if name not in results or results[name][0].changed():
            results[name] = DataWatch(reading.model), function(reading)
        return results[name][1]

    return kept
