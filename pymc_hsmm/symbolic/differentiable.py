"""An expression that is evaluated thousands of times: on a tape, or failing that by PyTensor."""

import contextlib
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np
from pytensor.compile import SharedVariable
from pytensor.graph.basic import Variable
from pytensor.graph.traversal import ancestors

from pymc_hsmm.symbolic.assembler import TapeError
from pymc_hsmm.symbolic.tape import ByPyTensor, Tape


class Differentiable:
    """A function of arrays that keep their shapes, with its gradient in the first `n_wanted`.

    A tape takes `pm.Data` for constants. So it is written again when they are set, and real data
    that have changed once are then among its inputs. With `compile_kwargs` there is no tape, and
    `otherwise` stands for them where none is possible. `trim` may drop parts of a tape's results.
    """

    def __init__(
        self,
        inputs: Sequence[Variable],
        outputs: Sequence[Variable],
        n_wanted: int = 0,
        compile_kwargs: Mapping[str, Any] | None = None,
        otherwise: Mapping[str, Any] | None = None,
        trim: Callable[[list[Any]], list[Any]] = list,
    ) -> None:
        self.inputs, self.outputs, self.n_wanted = list(inputs), list(outputs), n_wanted
        self.options, self.trim = compile_kwargs or otherwise, trim
        self.may_tape = not compile_kwargs
        self.function: Tape | ByPyTensor | None = None
        self.constant_data: list[tuple[SharedVariable, Any]] = []
        self.varying_data: list[SharedVariable] = []

    def leave_to_pytensor(self) -> None:
        self.may_tape, self.constant_data, self.varying_data = False, [], []
        wanted = self.inputs[: self.n_wanted]
        self.function = ByPyTensor(self.inputs, self.outputs, wanted, self.options)

    def _write(self, arrays: Sequence[Any]) -> None:
        shared = [x for x in ancestors(self.outputs) if isinstance(x, SharedVariable)]
        held = {x: x.get_value(borrow=True) for x in shared}
        for x, before in self.constant_data:
            if x.dtype == "float64" and not np.array_equal(held[x], before, equal_nan=True):
                self.varying_data.append(x)
        self.constant_data = [pair for pair in held.items() if pair[0] not in self.varying_data]
        inputs = [*self.inputs, *self.varying_data]
        examples = [*arrays, *(held[x] for x in self.varying_data)]
        if self.may_tape:
            with contextlib.suppress(TapeError):
                self.function = Tape(inputs, self.outputs, examples, self.n_wanted)
                self.function.give(self.trim(self.function.results))
                return
        self.leave_to_pytensor()

    def __call__(self, *arrays: Any) -> list[np.ndarray]:
        if self.function is None or any(
            x.get_value(borrow=True) is not before for x, before in self.constant_data
        ):
            self._write(arrays)
        assert self.function is not None
        return self.function(*arrays, *[x.get_value(borrow=True) for x in self.varying_data])

    @property
    def active(self) -> list[int]:
        """The places of the outputs that depend on the differentiated inputs."""
        return self.function.active if self.function else []

    def pull_back(self, weights: Sequence[Any]) -> list[np.ndarray]:
        """Return the gradient of the last call's `active` outputs, each times its weights."""
        assert self.function is not None
        return self.function.pull_back(weights)
