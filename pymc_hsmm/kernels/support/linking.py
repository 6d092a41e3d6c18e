"""Call a kernel from other Numba code without compiling it again.

Numba pastes a callee into every caller and optimises it afresh. PyTensor nests several callers
around each Op, so a large kernel would cost minutes in every new graph.
"""

import functools
from typing import Any

from llvmlite import binding
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic


@functools.cache
def by_address(kernel: Any, arguments: tuple[Any, ...], symbol: str) -> Any:
    """Return a function for compiled code that passes one tuple of `arguments` to the kernel.

    A caller cached on disk refers to `symbol`, so this must run before it is loaded, and the
    symbol must change whenever the kernel does.
    """
    n_named = kernel.py_func.__code__.co_argcount
    starred = (types.BaseTuple.from_types(arguments[n_named:]),) if arguments[n_named:] else ()
    kernel.compile(arguments[:n_named] + starred)
    built = kernel.overloads[arguments[:n_named] + starred]
    name, signature = built.fndesc.llvm_func_name, built.signature
    binding.add_symbol(symbol, built.library.get_pointer_to_function(name))

    def generate(context: Any, builder: Any, _: Any, values: Any) -> Any:
        convention, result = context.call_conv, signature.return_type
        kind = convention.get_function_type(result, signature.args)
        function = cgutils.get_or_insert_function(builder.module, kind, symbol)
        flat = cgutils.unpack_tuple(builder, values[0])
        packed = flat[:n_named] + [context.make_tuple(builder, t, flat[n_named:]) for t in starred]
        status, value = convention.call_function(builder, function, result, signature.args, packed)
        with cgutils.if_unlikely(builder, status.is_error):
            convention.return_status_propagate(builder, status)
        return value

    @intrinsic
    def call(_: Any, given: Any) -> Any:
        return signature.return_type(types.BaseTuple.from_types(arguments)), generate

    return call
