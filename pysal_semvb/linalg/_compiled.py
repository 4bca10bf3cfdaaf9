"""Compiles kernels with numba, once for each installation where a cache can be written."""

import gc
import hashlib
import logging
import os
import re
import time
from collections.abc import Callable
from functools import cache, partial
from pathlib import Path
from typing import Any, TypeVar, overload

import numba
from numba.core import event
from numba.core.caching import CompileResultCacheImpl, FunctionCache, IndexDataCacheFile
from numba.core.codegen import JITCodeLibrary
from numba.core.compiler import Compiler

Kernel = TypeVar("Kernel", bound=Callable[..., Any])

# A shorter wait needs no explanation.
SLOW_SECONDS = 1.0
ONCE = "pysal_semvb is compiling its numerical routines. This takes some seconds, and happens once."
EVERY_TIME = (
    "pysal_semvb is compiling its numerical routines, and has no folder in which to keep them. "
    "Set NUMBA_CACHE_DIR to a writable folder, so that this happens only once."
)
DAMAGED = "pysal_semvb could not read its cache of compiled routines ({}), and compiles afresh."
NOT_KEPT = (
    "pysal_semvb could not keep its compiled routines ({}), so the next process will compile them "
    "again. NUMBA_CACHE_DIR sets the folder for them."
)
# The package imports from itself in this way alone. Parsing the files would slow every start.
RELATIVE_IMPORT = re.compile(r"^ *from (\.+)([\w.]*) import ", re.MULTILINE)


_logged: set[str] = set()


def _log_once(message: str) -> None:
    if message in _logged:
        return
    _logged.add(message)
    logging.getLogger("pysal_semvb").warning(message)


class _Notice(event.Listener):
    """Logs one line once compiling has proved slow. Loading from the cache fires no event."""

    def __init__(self) -> None:
        self.kernels: set[object] = set()
        self.message, self.lost = ONCE, False
        self._seconds = 0.0
        # Kernels compile those that they call, but numba lets only one thread compile at a time.
        self._depth, self._since, self._collects = 0, 0.0, False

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
            # Compiling makes millions of objects, and collecting them takes a tenth of its time.
            if self._depth == step:
                self._collects = gc.isenabled()
                gc.disable()
            elif not self._depth and self._collects:
                gc.enable()
        if self._seconds > SLOW_SECONDS:
            _log_once(self.message)


_notice = _Notice()
event.register("numba:compile", _notice)


def expect_compiling() -> None:
    """Leave out the notice that compiling is slow."""
    _logged.add(ONCE)


def is_kept() -> bool:
    """Tell whether all that was compiled so far has reached the cache."""
    return _notice.message == ONCE and not _notice.lost


@cache
def _read(path: Path) -> tuple[str, list[Path]]:
    """Return a file's digest, and the package's files that it imports."""
    source = path.read_bytes()
    imported: list[Path] = []
    for dots, name in RELATIVE_IMPORT.findall(source.decode()):
        target = path.parents[len(dots) - 1].joinpath(*name.split("."))
        imported += target.glob("*.py") if target.is_dir() else [target.with_suffix(".py")]
    return hashlib.sha256(source).hexdigest(), imported


def _sources(path: Path) -> set[Path]:
    """Return the files whose functions and constants a file's kernels could have built in."""
    found, waiting = set(), [path]
    while waiting:
        if (file := waiting.pop()) not in found:
            found.add(file)
            waiting += _read(file)[1]
    return found


@cache
def _stamp(path: Path) -> str:
    digests = sorted(_read(file)[0] for file in _sources(path))
    return hashlib.sha256("".join(digests).encode()).hexdigest()


class _LabelledFiles(IndexDataCacheFile):
    """Machine code that says what it was made from.

    numba writes its index first and reuses file names, so after a failed write the new index
    would point to old code.
    """

    def save(self, key: Any, data: Any) -> None:
        super().save(key, ((self._version, self._source_stamp, key), data))

    def load(self, key: Any) -> Any:
        entry = super().load(key) if os.access(self._index_path, os.R_OK) else None
        return entry[1] if entry and entry[0] == (self._version, self._source_stamp, key) else None


def _first_choice(function: Any) -> Any:
    """Return the locator that numba would use for a user who may write anywhere."""
    given, beside_source = CompileResultCacheImpl._locator_classes[:2]
    return (given if os.environ.get("NUMBA_CACHE_DIR") else beside_source)(
        function, function.__code__.co_filename
    )


class _ReadOnly:
    """numba's last resort, once it has found no folder to write to."""

    @staticmethod
    def from_function(function: Any, _: str) -> Any:
        _notice.message = EVERY_TIME
        return _first_choice(function)


class _Storage(CompileResultCacheImpl):
    _locator_classes: list[Any] = [*CompileResultCacheImpl._locator_classes, _ReadOnly]  # noqa: RUF012


class _KernelCache(FunctionCache):
    """A cache that follows all of a kernel's sources, and whose faults cost only time.

    numba ignores a folder that it cannot write to. This reads that too, so that one user can
    compile for all the others.
    """

    _impl_class = _Storage

    def __init__(self, function: Any) -> None:
        super().__init__(function)
        # Read now, at import: an upgrade may replace the files before the first call.
        stamp = _stamp(Path(function.__globals__["__file__"]))
        self._cache_file, self._shared = (
            _LabelledFiles(folder, self._impl.filename_base, stamp)
            for folder in (self.cache_path, _first_choice(function).get_cache_path())
        )
        self._is_damaged = False

    def load_overload(self, signature: Any, context: Any) -> Any:
        try:
            if own := super().load_overload(signature, context):
                return own
            shared = self._shared.load(self._index_key(signature, context.codegen()))
            return shared and self._impl.rebuild(context, shared)
        except Exception as error:  # noqa: BLE001 (a damaged pickle can raise anything)
            _log_once(DAMAGED.format(type(error).__name__))
            self._is_damaged = True
            return None

    def save_overload(self, signature: Any, result: Any) -> None:
        if _notice.message == EVERY_TIME:
            return
        try:
            if self._is_damaged:  # Saving starts by reading the index.
                self.flush()
                self._is_damaged = False
            super().save_overload(signature, result)
        except OSError as error:
            _notice.lost = True
            _log_once(NOT_KEPT.format(error.strerror))


class _Library(JITCodeLibrary):
    """Optimises a whole module, but not first each function, which takes a tenth of the time."""

    def _optimize_functions(self, module: Any) -> None:
        module.data_layout = self._codegen._data_layout


class _Compiler(Compiler):
    def compile_extra(self, function: Any) -> Any:
        self.state.library = _Library(self.state.targetctx.codegen(), function.__qualname__)
        self.state.library.enable_object_caching()
        return super().compile_extra(function)


def _options(any_order: bool, allocates: bool) -> dict[str, Any]:
    """Return numba's. It compiles its own helpers again for each set, so there are few sets."""
    flags = {"contract", "arcp", *["reassoc", "nsz"] * any_order}
    # No kernel is passed as a value, and the wrapper for that would add to the time of compiling.
    return {
        "fastmath": flags,
        "error_model": "numpy",
        "no_cfunc_wrapper": True,
        "_nrt": allocates,
        "pipeline_class": _Compiler,
    }


@overload
def compiled(function: Kernel, /) -> Kernel: ...
@overload
def compiled(*, any_order: bool = False, allocates: bool = True) -> Callable[[Kernel], Kernel]: ...
def compiled(function: Any = None, /, *, any_order: bool = False, allocates: bool = True) -> Any:
    """Compile a function on its first call. It releases the GIL, and divides as NumPy does.

    If it may add in `any_order`, its sums are vectorised. Unless it `allocates` or returns arrays,
    it needs no reference counts, which are slow to compile and to run.
    """
    if function is None:
        return partial(compiled, any_order=any_order, allocates=allocates)
    kernel = numba.njit(nogil=True, **_options(any_order, allocates))(function)
    try:
        kernel._cache = _KernelCache(function)
    except (RuntimeError, OSError):  # The sources are not plain files.
        _notice.message = EVERY_TIME
    _notice.kernels.add(kernel)
    return kernel


def in_place(function: Kernel) -> Kernel:
    """Compile a kernel that neither allocates nor returns arrays."""
    return compiled(allocates=False)(function)


@overload
def subroutine(function: Kernel, /) -> Kernel: ...
@overload
def subroutine(
    *, any_order: bool = False, allocates: bool = False
) -> Callable[[Kernel], Kernel]: ...
def subroutine(function: Any = None, /, *, any_order: bool = False, allocates: bool = False) -> Any:
    """Mark a part of kernels. It is compiled once for all of them, and not for Python to call."""
    if function is None:
        return partial(subroutine, any_order=any_order, allocates=allocates)
    options: dict[str, Any] = _options(any_order, allocates) | {"no_cpython_wrapper": True}
    # Calling the compiled form without its wrapper would crash, so only numba gets to see it.
    function._compiled = numba.njit(**options)(function)
    function._numba_type_ = numba.typeof(function._compiled)
    return function
