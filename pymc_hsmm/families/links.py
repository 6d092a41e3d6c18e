"""The scales on which covariates and groups move a family's location."""

from collections.abc import Callable
from typing import NamedTuple

import pymc as pm
import pytensor.tensor as pt
from pytensor.tensor import TensorVariable


class LinkFunction(NamedTuple):
    """`moved` adds an effect to a location. `around` is the law that is Normal on this `scale`."""

    scale: Callable[[TensorVariable], TensorVariable]
    moved: Callable[[TensorVariable, TensorVariable], TensorVariable]
    around: type[pm.Distribution] | None


def _same(x: TensorVariable) -> TensorVariable:
    return x


def _logit(p: TensorVariable) -> TensorVariable:
    return pt.log(p) - pt.log1p(-p)


def _add(x: TensorVariable, effect: TensorVariable) -> TensorVariable:
    return x + effect


def _multiply(x: TensorVariable, effect: TensorVariable) -> TensorVariable:
    return x * pt.exp(effect)


def _multiply_odds(p: TensorVariable, effect: TensorVariable) -> TensorVariable:
    return pt.sigmoid(_logit(p) + effect)


def _turn(angle: TensorVariable, effect: TensorVariable) -> TensorVariable:
    """A small effect is in radians, and none makes a whole turn, which would look like none."""
    return angle + 2 * pt.arctan(effect / 2)


IDENTITY = LinkFunction(_same, _add, pm.Normal)
LOG = LinkFunction(pt.log, _multiply, pm.LogNormal)
LOGIT = LinkFunction(_logit, _multiply_odds, pm.LogitNormal)
ANGLE = LinkFunction(_same, _turn, None)
