"""How the kernels are compiled."""

from collections.abc import Callable
from typing import Any

import numba

from pymc_hsmm.kernels.support.libraries import HelperCompiler, KernelCompiler

# `fastmath` assumes away the infinities that mark impossible events, and reorders our exp. It
# must be refused explicitly: otherwise a function inherits it from its first caller.
EXACT = {"fastmath": False, "error_model": "numpy"}
_KERNEL = {"pipeline_class": KernelCompiler, **EXACT}
_HELPER = _KERNEL | {
    "pipeline_class": HelperCompiler,
    "no_cpython_wrapper": True,
    "no_cfunc_wrapper": True,
}


def compiled(function: Callable[..., Any]) -> Any:
    """Compile with Numba, cached on disk wherever a cache folder can be written."""
    try:
        return numba.njit(cache=True, **_KERNEL)(function)
    except RuntimeError:  # neither the package's folder nor the user's cache is writable
        return numba.njit(**_KERNEL)(function)


def helper(function: Callable[..., Any]) -> Any:
    """Compile a function that only compiled code may call: it has no machine code of its own."""
    return numba.njit(function, **_HELPER)


def inner(function: Callable[..., Any]) -> Any:
    """Compile a `helper` that allocates nothing.

    Reference counting is off, since counting every array of a tuple costs more than the sums.
    """
    return numba.njit(function, _nrt=False, **_HELPER)


def inlined(function: Callable[..., Any]) -> Any:
    """Compile like `inner`, and paste the result into each caller."""
    return numba.njit(function, _nrt=False, forceinline=True, **_HELPER)
