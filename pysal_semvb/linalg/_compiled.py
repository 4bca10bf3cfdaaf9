"""Compiles kernels with numba, once for each installation where a cache can be written."""

import logging
import time
from collections.abc import Callable
from functools import partial
from typing import Any, TypeVar, cast, overload

import numba
from numba.core import event
from numba.extending import register_jitable

Kernel = TypeVar("Kernel", bound=Callable[..., Any])

# A shorter wait needs no explanation.
SLOW_SECONDS = 1.0
ONCE = "pysal_semvb is compiling its numerical routines. This takes some seconds, and happens once."
EVERY_TIME = (
    "pysal_semvb is compiling its numerical routines, and has no folder in which to keep them. "
    "Set NUMBA_CACHE_DIR to a writable folder, so that this happens only once."
)


class _Notice(event.Listener):
    """Logs one line once compiling has proved slow. Loading from the cache fires no event."""

    def __init__(self) -> None:
        self.kernels: set[object] = set()
        self.message = ONCE
        self._seconds, self._given = 0.0, False
        # Kernels compile those that they call, but numba lets only one thread compile at a time.
        self._depth, self._since = 0, 0.0

    def on_start(self, compilation: event.Event) -> None:
        self._record(compilation, 1)

    def on_end(self, compilation: event.Event) -> None:
        self._record(compilation, -1)

    def _record(self, compilation: event.Event, step: int) -> None:
        now = time.perf_counter()
        if self._depth:
            self._seconds += now - self._since
        self._since = now
        if compilation.data["dispatcher"] in self.kernels:
            self._depth += step
        if self._seconds > SLOW_SECONDS and not self._given:
            self._given = True
            logging.getLogger("pysal_semvb").warning(self.message)


_notice = _Notice()
event.register("numba:compile", _notice)


@overload
def compiled(function: Kernel, /) -> Kernel: ...
@overload
def compiled(**options: Any) -> Callable[[Kernel], Kernel]: ...
def compiled(function: Any = None, /, **options: Any) -> Any:
    """Compile a function on its first call. It releases the GIL, and divides as NumPy does.

    `options` go to `numba.njit`. The cache notices a change to the kernel's own file alone, and
    not to a function that it calls in another.
    """
    if function is None:
        return partial(compiled, **options)
    # No kernel is passed as a value, and the wrapper for that would add to the time of compiling.
    options = {"nogil": True, "error_model": "numpy", "no_cfunc_wrapper": True, **options}
    try:
        kernel = numba.njit(cache=True, **options)(function)
    except RuntimeError:  # Neither the package's folder nor the user's cache is writable.
        kernel = numba.njit(**options)(function)
        _notice.message = EVERY_TIME
    _notice.kernels.add(kernel)
    return kernel


def in_place(function: Kernel) -> Kernel:
    """Compile a kernel that neither allocates nor returns arrays.

    It then needs no reference counts, which would cost more than the arithmetic of a tiny front.
    """
    return compiled(_nrt=False)(function)


def subroutine(function: Kernel) -> Kernel:
    """Mark a part of kernels that allocates nothing, and so need count no references."""
    options = {"_nrt": False, "error_model": "numpy", "no_cfunc_wrapper": True}
    return cast(Kernel, register_jitable(**options)(function))
