"""The choice between a `Program` and PyTensor's compiler."""

from collections.abc import Callable, Mapping, Sequence
from functools import partial
from typing import Any

import numpy as np
from pymc.pytensorf import compile as compile_function
from pytensor.compile.mode import get_default_mode
from pytensor.graph.basic import Variable
from pytensor.link.basic import PerformLinker  # Numba's is a subclass

from pymc_hsmm._compat import QUICK
from pymc_hsmm.symbolic.program import Program, is_plain

COMPILED = {"mode": None}


def _run(program: Program, inputs: Sequence[Variable], *arrays: np.ndarray) -> list[np.ndarray]:
    return program(dict(zip(inputs, arrays, strict=True)))


def evaluator(
    inputs: Sequence[Variable],
    outputs: Sequence[Variable],
    options: Mapping[str, Any] | None = None,
) -> Callable[..., list[np.ndarray]]:
    """Return a function of the inputs' arrays, which must have their types already.

    With `COMPILED` as the `options` it takes PyTensor's default back end, unless that is Python.
    """
    linker = get_default_mode().linker
    slow = type(linker) is PerformLinker or not getattr(linker, "c_thunks", True)
    if (not options or (options == COMPILED and slow)) and is_plain(outputs):
        return partial(_run, Program(outputs), inputs)
    options = {"on_unused_input": "ignore", **(options or ({"mode": QUICK} if slow else COMPILED))}
    function = compile_function(list(inputs), list(outputs), **options)
    function.trust_input = True
    return function
