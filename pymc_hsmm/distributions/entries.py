"""The one thing beside its state that a step's likelihood may read of the path."""

import pytensor.tensor as pt
from pytensor.compile.builders import OpFromGraph
from pytensor.tensor import TensorVariable


class Entries(OpFromGraph):
    """Marks the steps whose state differs from the one before. Its type tells the proof so."""


def entries(states: TensorVariable) -> TensorVariable:
    """Tell for each step whether a stay begins there. A sequence's first step must not matter."""
    path = pt.vector(dtype=states.dtype)
    return Entries([path], [pt.neq(path, pt.concatenate([path[:1], path[:-1]]))], inline=True)(
        states
    )
