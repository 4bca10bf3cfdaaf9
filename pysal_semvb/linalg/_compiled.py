"""Compiles kernels with numba, once for each installation where a cache can be written."""

import hashlib
import logging
import re
import time
from collections.abc import Callable
from functools import cache, partial
from pathlib import Path
from typing import Any, TypeVar, cast, overload

import numba
from numba.core import event
from numba.core.caching import FunctionCache, IndexDataCacheFile
from numba.extending import register_jitable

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


@cache
def _log_once(message: str) -> None:
    logging.getLogger("pysal_semvb").warning(message)


class _Notice(event.Listener):
    """Logs one line once compiling has proved slow. Loading from the cache fires no event."""

    def __init__(self) -> None:
        self.kernels: set[object] = set()
        self.message = ONCE
        self._seconds = 0.0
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
        if self._seconds > SLOW_SECONDS:
            _log_once(self.message)


_notice = _Notice()
event.register("numba:compile", _notice)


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
        entry = super().load(key)
        return entry[1] if entry and entry[0] == (self._version, self._source_stamp, key) else None


class _KernelCache(FunctionCache):
    """A cache that follows all of a kernel's sources, and whose faults cost only time."""

    def __init__(self, function: Any) -> None:
        super().__init__(function)
        # Read now, at import: an upgrade may replace the files before the first call.
        stamp = _stamp(Path(function.__globals__["__file__"]))
        self._cache_file = _LabelledFiles(self.cache_path, self._impl.filename_base, stamp)
        self._is_damaged = False

    def load_overload(self, signature: Any, context: Any) -> Any:
        try:
            return super().load_overload(signature, context)
        except Exception as error:  # noqa: BLE001 (a damaged pickle can raise anything)
            _log_once(DAMAGED.format(type(error).__name__))
            self._is_damaged = True
            return None

    def save_overload(self, signature: Any, result: Any) -> None:
        try:
            if self._is_damaged:  # Saving starts by reading the index.
                self.flush()
                self._is_damaged = False
            super().save_overload(signature, result)
        except OSError as error:
            _log_once(NOT_KEPT.format(error.strerror))


@overload
def compiled(function: Kernel, /) -> Kernel: ...
@overload
def compiled(**options: Any) -> Callable[[Kernel], Kernel]: ...
def compiled(function: Any = None, /, **options: Any) -> Any:
    """Compile a function on its first call. It releases the GIL, and divides as NumPy does.

    `options` go to `numba.njit`.
    """
    if function is None:
        return partial(compiled, **options)
    # No kernel is passed as a value, and the wrapper for that would add to the time of compiling.
    options = {"nogil": True, "error_model": "numpy", "no_cfunc_wrapper": True, **options}
    kernel = numba.njit(**options)(function)
    try:
        kernel._cache = _KernelCache(function)
    except (RuntimeError, OSError):  # No folder is writable, or the sources are not plain files.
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
