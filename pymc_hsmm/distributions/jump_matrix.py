"""The matrix of jumps between different states."""

from typing import Any

import numpy as np
import pytensor.tensor as pt
from pymc.distributions.dist_math import check_parameters
from pymc.distributions.distribution import Continuous, SymbolicRandomVariable
from pymc.distributions.transforms import _default_transform
from pymc.logprob.transforms import Transform
from pymc.pytensorf import normalize_rng_param
from pytensor.tensor import TensorLike, TensorVariable

from pymc_hsmm._compat import draw_from
from pymc_hsmm.symbolic.expressions import peek

SMALLEST = 1e-100  # drawn probabilities stay above this, so that their logs are finite


def normalized(weights: Any) -> Any:
    """Scale each row to sum to 1, but for a row of zeros: that of an absorbing state."""
    total = weights.sum(axis=-1, keepdims=True)
    return weights / (total + (total <= 0))


class JumpTransform(Transform):
    """Each allowed jump's log odds against the last allowed jump of its row."""

    name = "jumps"

    def __init__(self, allowed: np.ndarray) -> None:
        self.allowed = allowed
        last = len(allowed) - 1 - allowed[:, ::-1].argmax(axis=1)
        self.rows, self.columns = np.nonzero(allowed & (np.arange(len(allowed)) != last[:, None]))
        self.references = last[self.rows]

    def forward(self, value: Any, *inputs: Any) -> Any:
        return pt.log(value[self.rows, self.columns]) - pt.log(value[self.rows, self.references])

    def _log_matrix(self, value: Any) -> Any:
        place = np.zeros(self.allowed.shape, int)
        place[self.rows, self.columns] = 1 + np.arange(len(self.rows))
        odds = pt.concatenate([np.zeros(1), value])[place.ravel()].reshape(place.shape)
        odds += np.where(self.allowed, 0, -1e300)
        odds -= odds.max(axis=1, keepdims=True)
        return odds - pt.log(pt.exp(odds).sum(axis=1, keepdims=True))

    def backward(self, value: Any, *inputs: Any) -> Any:
        return pt.exp(self._log_matrix(value)) * self.allowed.any(axis=1, keepdims=True)

    def log_jac_det(self, value: Any, *inputs: Any) -> Any:
        log_det = pt.switch(self.allowed, self._log_matrix(value), 0).sum()
        # With two states `value` is empty, and nutpie refuses a logp that ignores a variable.
        return log_det if len(self.rows) else log_det + (value**2).sum()


class JumpMatrixRV(SymbolicRandomVariable):
    name = "jump_matrix"
    extended_signature = "[rng],(j,j)->[rng],(j,j)"
    _print_name = ("JumpMatrix", "\\operatorname{JumpMatrix}")

    @classmethod
    def rv_op(cls, a: TensorLike, *, rng: Any = None) -> Any:
        rng, inner = normalize_rng_param(rng), a.type()
        next_rng, gamma = draw_from(
            pt.random.gamma, pt.switch(inner > 0, inner, 1), scale=1.0, rng=rng
        )
        weights = pt.switch(inner > 0, pt.maximum(gamma, SMALLEST), 0)
        draws = normalized(weights)
        return cls(inputs=[rng, inner], outputs=[next_rng, draws])(rng, a)


class JumpMatrix(Continuous):
    """A (state, next state) matrix with a zero diagonal and Dirichlet rows.

    Parameters
    ----------
    a : tensor_like of float
        Concentrations, broadcast to (state, state); the diagonal is ignored. A zero forbids
        that jump. Which jumps are forbidden is fixed when the variable is made.
    n_states : int, optional
        Needed unless `a`, `dims` or `shape` shows it.
    shape : tuple of int, optional
        Its shape, where neither the parameters nor `dims` give it.
    """

    rv_type = JumpMatrixRV
    rv_op = JumpMatrixRV.rv_op

    @classmethod
    def dist(
        cls, a: TensorLike = 1.0, n_states: int | None = None, *, shape: TensorLike | None = None
    ) -> TensorVariable:
        a = pt.as_tensor(a).astype("float64")
        sizes = {int(peek(pt.as_tensor(n))) for n in (shape if shape is not None else ())}
        sizes |= {n for n in peek(a).shape if n > 1} | ({n_states} - {None})  # type: ignore[arg-type]
        if len(sizes) != 1 or min(sizes) < 2 or a.ndim > 2 or (shape and len(shape) != 2):
            raise ValueError(
                "JumpMatrix is square with at least two states; `n_states`, `a` and the shape "
                f"must agree on how many, but they give {sorted(sizes)}."
            )
        n = sizes.pop()
        a = pt.specify_shape(a * (1 - np.eye(n)), (n, n))
        value = peek(a)
        if not (np.isfinite(value) & (value >= 0)).all():
            raise ValueError("The concentrations `a` must be finite and not negative.")
        if not value.any(axis=1).all():
            raise ValueError(f"`a` forbids every jump out of state {value.any(axis=1).argmin()}.")
        return cls.rv_op(a)

    def support_point(rv: Any, a: TensorLike) -> Any:
        return normalized(a)

    def logp(value: Any, a: TensorLike) -> Any:
        allowed = a > 0
        safe = pt.switch(allowed, a, 1)
        terms = (safe - 1) * pt.log(pt.switch(pt.eq(safe, 1), 1, value)) - pt.gammaln(safe)
        logp = terms.sum(axis=(-2, -1)) + pt.gammaln(a.sum(axis=-1) + ~allowed.any(axis=-1)).sum()
        valid = pt.switch(allowed, value >= 0, pt.eq(value, 0)).all(axis=(-2, -1))
        valid &= (pt.abs(value.sum(axis=-1) - allowed.any(axis=-1)) < 1e-6).all(axis=-1)
        return check_parameters(pt.switch(valid, logp, -np.inf), a >= 0, msg="a >= 0")


@_default_transform.register(JumpMatrixRV)
def _transform(op: JumpMatrixRV, rv: Any) -> JumpTransform:
    return JumpTransform(peek(rv.owner.inputs[1]) > 0)


def require_probabilities(P: np.ndarray, init: np.ndarray, endless: np.ndarray) -> None:
    """Raise, naming the entry, unless (rows, state, state) jumps and a start law are valid.

    A state whose stays are `endless` needs no jump.
    """
    whole = (np.abs(P.sum(-1) - 1) < 1e-6) | (endless & ~P.any(-1))
    wrong = ~whole.all(-1) | _misplaced(P)
    if wrong.any():
        row = wrong.argmax()
        when = f" at step {row}" if len(P) > 1 else ""
        for j, jumps in enumerate(P[row]):
            if jumps[j] != 0:
                raise ValueError(
                    f"`P` must have a zero diagonal, but P[{j}, {j}] is {jumps[j]:g}{when}. "
                    "`duration_dist` alone decides how long a state lasts."
                )
            if not whole[row, j]:
                raise ValueError(f"Row {j} of `P` sums to {jumps.sum():g}{when}, not to 1.")
            if jumps.min() < 0:
                raise ValueError(f"Row {j} of `P` has a negative entry{when}.")
    if not (abs(init.sum() - 1) < 1e-6 and init.min() >= 0):
        raise ValueError(f"`init_probs` must be probabilities that sum to 1, not {init}.")


def _misplaced(P: np.ndarray) -> np.ndarray:
    return (P < 0).any(axis=(1, 2)) | (np.diagonal(P, axis1=1, axis2=2) != 0).any(axis=1)
