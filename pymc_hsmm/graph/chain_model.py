"""A chain of a model together with its emission table: what the steps and the answers read."""

from functools import cached_property

import pymc as pm
from pytensor.tensor import TensorVariable

from pymc_hsmm.graph.chain_graph import ChainGraph, find_chains
from pymc_hsmm.graph.emission_table import EmissionTable, emission_table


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
