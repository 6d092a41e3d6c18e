"""Spare Numba the machine code of helpers, which nothing would ever run.

Numba optimises and assembles every function on its own, and then again inside each caller. Our
helpers nest six deep and are called from compiled code only, so that was a third of the compiling.
This rests on private parts of Numba, whose version is capped.
"""

from typing import Any

from llvmlite import binding
from numba.core.codegen import JITCodeLibrary
from numba.core.compiler import Compiler


class _KernelLibrary(JITCodeLibrary):
    def _optimize_functions(self, module: Any) -> None:
        """Leave it to the passes over the whole module, which repeat these."""
        module.data_layout = self._codegen._data_layout


class _HelperLibrary(_KernelLibrary):
    _final_module: Any

    def _optimize_final_module(self) -> None:
        """Leave it to the kernel that links this in."""

    def _finalize_final_module(self) -> None:
        """Assemble nothing but the slots into which Numba writes a function's environment."""
        whole = self._final_module
        slots = [str(x) for x in whole.global_variables if "NumbaEnv" in x.name]
        self._final_module = binding.parse_assembly("\n".join(slots))
        self._final_module.triple, self._final_module.data_layout = whole.triple, whole.data_layout
        super()._finalize_final_module()
        self._final_module = whole


class KernelCompiler(Compiler):
    """For a function that Python calls."""

    library: type[JITCodeLibrary] = _KernelLibrary

    def compile_extra(self, function: Any) -> Any:
        self.state.library = self.library(self.state.targetctx.codegen(), function.__qualname__)
        self.state.library.enable_object_caching()
        return super().compile_extra(function)


class HelperCompiler(KernelCompiler):
    """For a function that only compiled code calls."""

    library = _HelperLibrary
