"""What the rules of a plan are given, and what they answer."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from enum import IntEnum
from typing import NamedTuple

import numpy as np
import pymc as pm
from pytensor.tensor import TensorVariable

from pymc_hsmm.graph.chain_model import ChainModel
from pymc_hsmm.graph.model_logp import Point
from pymc_hsmm.inference.options import Options
from pymc_hsmm.inference.pymc_internals import Step


class Stage(IntEnum):
    """The place of a block in the sweep, which follows the paper's Algorithm 1."""

    GIVEN = 0
    BEFORE_THE_PATH = 1
    PATH = 2
    AFTER_THE_PATH = 3
    LAST = 4


class StepFactory(NamedTuple):
    """What a block's step is made with, once the whole plan is known.

    `warm_start` is as in `StateStep`.
    """

    warm_start: int


@dataclass(frozen=True)
class StepBlock:
    """Variables that one step updates.

    Attributes
    ----------
    variables : their names
    step : the name of the step
    reason : why they take it
    refused : why they do not take a faster one
    """

    variables: tuple[str, ...]
    step: str
    reason: str
    stage: Stage = field(repr=False)
    make: Callable[[StepFactory], Step] | None = field(repr=False, compare=False)
    refused: tuple[str, ...] = ()
    # The share of the readings that it would use with a path, if that may be below 1.
    rate: Callable[[Point, np.ndarray], float] | None = field(
        default=None, repr=False, compare=False
    )
    replaces: tuple[str, ...] = field(default=(), repr=False)  # steps of earlier rules


class Refusal(NamedTuple):
    """Why a step that might have suited these variables does not."""

    variables: tuple[str, ...]
    text: str


class Draft(NamedTuple):
    """A plan in the making: the `model` to be sampled, and the `blocks` of the rules so far."""

    model: pm.Model
    readings: Sequence[ChainModel]
    options: Options
    blocks: tuple[StepBlock, ...]

    @property
    def left(self) -> list[TensorVariable]:
        """The free variables that have no step yet."""
        taken = {name for block in self.blocks for name in block.variables}
        return [rv for rv in self.model.free_RVs if rv.name not in taken]


def uses(blocks: Sequence[StepBlock], step: str) -> bool:
    """Tell whether any block takes the step of this name."""
    return any(block.step == step for block in blocks)


def names_of(rvs: Sequence[TensorVariable]) -> tuple[str, ...]:
    return tuple(rv.name for rv in rvs)
