"""SciPy's BLAS and LAPACK, callable from compiled kernels with Fortran's arguments.

An array stands for its first element, so ``front[k:]`` is the block that starts at entry k.
"""

import re
from types import ModuleType
from typing import Any

import numpy as np
from llvmlite import binding, ir
from numba import types
from numba.core import cgutils
from numba.extending import get_cython_function_address, intrinsic
from scipy import LowLevelCallable
from scipy.linalg import cython_blas, cython_lapack

LOWER, LEFT, RIGHT, PLAIN, TRANSPOSED, NON_UNIT = np.frombuffer(b"LLRNTN", np.uint8)


def _bind(library: ModuleType, name: str) -> Any:
    """Return a routine whose result is its last argument afterwards: in LAPACK, the status."""
    declared = LowLevelCallable.from_cython(library, name).signature
    # We pass C ints. A routine that read 64 bits of each would crash, or give wrong numbers.
    if re.search(r"int64|\blong\b", declared):
        raise ImportError(
            f"This build of SciPy has 64-bit integers (ILP64) in {library.__name__}, and "
            "pysal_semvb needs 32-bit ones, as in SciPy's wheels on PyPI."
        )
    # Unlike an address, a symbol is the same in every process, so its callers can be cached.
    symbol = f"pysal_semvb_{name}"
    binding.add_symbol(symbol, get_cython_function_address(library.__name__, name))

    def generate(context: Any, builder: Any, signature: Any, packed: Any) -> Any:
        arguments = zip(signature.args[0], cgutils.unpack_tuple(builder, packed[0]), strict=True)
        pointers = [_by_reference(context, builder, *argument) for argument in arguments]
        prototype = ir.FunctionType(ir.VoidType(), [pointer.type for pointer in pointers])
        builder.call(cgutils.get_or_insert_function(builder.module, prototype, symbol), pointers)
        return builder.load(pointers[-1])

    def routine(typing_context: Any, *arguments: Any) -> Any:
        return types.intc(types.StarArgTuple.from_types(arguments)), generate

    routine.__name__ = name
    return intrinsic(routine)


def _by_reference(context: Any, builder: Any, kind: Any, value: Any) -> Any:
    """Return a pointer to an array's data, or to a copy of a letter, an integer or a float."""
    if isinstance(kind, types.Array):
        return context.make_array(kind)(context, builder, value).data
    if isinstance(kind, types.Integer) and kind != types.uint8:
        value = context.cast(builder, value, kind, types.intc)
    return cgutils.alloca_once_value(builder, value)


dgemm, dsymm, dsyrk, dtrsm = (
    _bind(cython_blas, name) for name in ("dgemm", "dsymm", "dsyrk", "dtrsm")
)
dpotrf, dpotri = (_bind(cython_lapack, name) for name in ("dpotrf", "dpotri"))
