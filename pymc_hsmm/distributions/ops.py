"""The kernels as PyTensor operations."""

import contextlib
import functools
import hashlib
import importlib
from pathlib import Path
from typing import Any, ClassVar, NamedTuple

import numba
import numpy as np
import pytensor.tensor as pt
from pytensor.gradient import DisconnectedType, grad_not_implemented
from pytensor.graph.basic import Apply
from pytensor.link.numba.dispatch.basic import numba_njit, register_funcify_and_cache_key

from pymc_hsmm import kernels
from pymc_hsmm._compat import DifferentiableOp
from pymc_hsmm.interrupts import uninterrupted
from pymc_hsmm.kernels.support.linking import by_address
from pymc_hsmm.kernels.tables import contiguous

_DTYPES = {"f": "float64", "i": "int64", "s": "int16"}
_TABLES = "f2 f1 f3 i1 f2 f1 f3 f3 f2 i0 f2 i0"
_LAW = "f2 f1 f3 f3"  # as its derivatives come; a kernel takes the family too


class KernelOp(DifferentiableOp):
    """Calls one compiled kernel. A signature lists dtype letter and ndim for each array."""

    __props__: ClassVar = ("path", "takes", "gives")

    def __init__(self, path: str, takes: str, gives: str) -> None:
        self.path, self.takes, self.gives = path, takes, gives

    def __str__(self) -> str:
        return self.path

    def make_node(self, *inputs: Any) -> Apply:
        tensors = []
        for value, (letter, ndim) in zip(inputs, map(tuple, self.takes.split()), strict=True):
            tensors.append(pt.as_tensor(value).astype(_DTYPES[letter]))
            if tensors[-1].ndim != int(ndim):
                raise ValueError(f"{self} needs {ndim} dimensions, not {tensors[-1].ndim}.")
        outputs = [
            pt.tensor(dtype=_DTYPES[code[0]], shape=(None,) * int(code[1]))
            for code in self.gives.split()
        ]
        return Apply(self, tensors, outputs)

    @uninterrupted
    def perform(self, node: Apply, inputs: Any, storage: Any) -> None:
        kernel, dtypes = _resolve(self.path, self.takes)
        if "flat." in self.path:  # it only passes arrays on, and Python spares compiling that
            kernel = kernel.py_func
        result = kernel(*map(contiguous, inputs, dtypes))
        for cell, value in zip(storage, result if len(storage) > 1 else [result], strict=True):
            cell[0] = value

    def connection_pattern(self, node: Apply) -> list[list[bool]]:
        return [[code[0] == "f"] * len(node.outputs) for code in self.takes.split()]

    def reverse(self, inputs: Any, outputs: Any, weights: Any) -> list[Any]:
        return self.spread([grad_not_implemented(self, i, x) for i, x in enumerate(inputs)], False)

    def spread(self, gradients: list[Any], reals_only: bool = True) -> list[Any]:
        """Give each real input its gradient, and mark the integers as disconnected."""
        real = [code[0] == "f" for code in self.takes.split()]
        if not reals_only:
            gradients = [g for g, keep in zip(gradients, real, strict=True) if keep]
        remaining = iter(gradients)
        return [next(remaining) if keep else DisconnectedType()() for keep in real]


@functools.cache
def _resolve(path: str, takes: str) -> tuple[Any, list[str]]:
    module, name = path.rsplit(".", 1)
    kernel = getattr(importlib.import_module(f"{kernels.__name__}.{module}"), name)
    return kernel, [_DTYPES[code[0]] for code in takes.split()]


class _ScoreStays(KernelOp):
    def reverse(self, inputs: Any, outputs: Any, weights: Any) -> list[Any]:
        both = KernelOp(f"{self.path}_gradient", self.takes, "f2")(*inputs)
        return self.spread([weights[0] * both[0], weights[0] * both[1]])


class _LogTails(KernelOp):
    def reverse(self, inputs: Any, outputs: Any, weights: Any) -> list[Any]:
        return [KernelOp(f"{self.path}_gradient", "f3 f3", "f3")(inputs[0], weights[0])]


class _WithGradient(KernelOp):
    """Output 0 is a log probability; the rest are its gradient, from the same pass."""

    def reverse(self, inputs: Any, outputs: Any, weights: Any) -> list[Any]:
        if any(not isinstance(weight.type, DisconnectedType) for weight in weights[1:]):
            return super().reverse(inputs, outputs, weights)  # no second derivatives
        return self.spread([weights[0] * gradient for gradient in outputs[1:]])


find_stays = KernelOp("stays.find_stays", "s1 i1 i0", "i2")
score_stays = _ScoreStays("stay_families.score_stays", "f1 f1 i1 i1 i0", "f1")
stay_quantiles = KernelOp("stay_families.quantiles", "f1 f1 f1 i0", "i1")
log_tails = _LogTails("entry.tails.log_tails", "f3", "f3")
autoregress = KernelOp("entry.walk.autoregress", "f2 f2 f2 f2 f3 f3 i1 i0", "f2")
baseline = KernelOp("entry.walk.baseline", "f2 i1 i0", "f2")
shifted_logp = _WithGradient(
    "hazard.stays.log_probability", f"i1 i1 i1 i1 {_LAW} i0 f2 f2", f"f0 {_LAW} f2 f2"
)
shifted_log_survival = KernelOp("hazard.stays.log_survival", f"i1 i1 i1 i1 {_LAW} i0 f2 f2", "f1")
shifted_mean = KernelOp("hazard.stays.mean", f"i1 i1 {_LAW} i0 f2", "f1")


class ChainOps(NamedTuple):
    """The operations on `Tables`. The two that draw take a seed first."""

    prior_path: KernelOp
    conditioned_path: KernelOp
    marginal_loglik: KernelOp

    @classmethod
    def of(cls, module: str) -> "ChainOps":
        return cls(
            KernelOp(f"{module}.prior_path", f"i0 {_TABLES}", "s1"),
            KernelOp(f"{module}.conditioned_path", f"i0 {_TABLES}", "s1"),
            _WithGradient(f"{module}.loglik_and_gradient", _TABLES, f"f0 f2 f1 f3 {_LAW} f2 f2"),
        )


PLAIN, SHIFTED = ChainOps.of("entry.flat"), ChainOps.of("hazard.flat")


@functools.cache
def _source_digest() -> str:
    files = [Path(__file__), *sorted(Path(kernels.__file__).parent.rglob("*.py"))]
    return hashlib.sha256(b"".join(file.read_bytes() for file in files)).hexdigest()


@register_funcify_and_cache_key(KernelOp)
def _for_numba(op: KernelOp, node: Apply, **kwargs: Any) -> tuple[Any, str]:
    key = hashlib.sha256(f"{op.path} {numba.__version__} {_source_digest()}".encode()).hexdigest()
    arrays = tuple(numba.types.Array(getattr(numba, x.dtype), x.ndim, "C") for x in node.inputs)
    kernel = by_address(_resolve(op.path, op.takes)[0], arrays, f"pymc_hsmm_{key}")
    # A copy is C-ordered and writable: the one layout that the kernel is compiled for.
    names = [f"x{i}" for i in range(len(node.inputs))]
    copies = "".join(f"asarray({name}).copy(), " for name in names)
    scope = {"kernel": kernel, "asarray": np.asarray, "__name__": __name__}
    exec(f"def call_kernel({', '.join(names)}):\n    return kernel(({copies}))", scope)
    return numba_njit(scope["call_kernel"]), key


def _refuse_jax(op: KernelOp, **kwargs: Any) -> None:
    raise NotImplementedError(
        "pymc_hsmm's kernels do not run on JAX. Use PyTensor's C or Numba back end: "
        "PyMC's own NUTS, or nutpie with backend='numba'."
    )


with contextlib.suppress(ImportError):
    from pytensor.link.jax.dispatch import jax_funcify

    jax_funcify.register(KernelOp)(_refuse_jax)
