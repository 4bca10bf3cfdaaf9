"""How a fit uses cores: threads for whole batches, and none inside BLAS, where they fight."""

import os
import sys
import threading
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from contextvars import ContextVar, copy_context
from functools import cache
from itertools import pairwise, starmap
from typing import Any, TypeVar

import scipy.linalg  # noqa: F401 (a controller sees only a BLAS that is loaded)
from threadpoolctl import ThreadpoolController

Item = TypeVar("Item")
Result = TypeVar("Result")

# Factorising fewer rows takes about a millisecond, which does not repay starting a thread.
FEWEST_ROWS_FOR_THREADS = 2000
# Rows are worked on in runs that take about a millisecond or more, and in enough to share out.
ROWS_AT_ONCE, MOST_RUNS = 2048, 256
# Tasks that run at once may hold this much between them. A million units then run one at a time.
BYTES_AT_ONCE = 1e9
# loky gives a process its share of the cores in each of these, unless the user has set that one.
SHARE_VARIABLES = (
    "OMP_NUM_THREADS",
    "BLIS_NUM_THREADS",
    "VECLIB_MAXIMUM_THREADS",
    "NUMEXPR_NUM_THREADS",
)

_lock = threading.Lock()
# The user's setting of each BLAS that has one for the whole process, while fits hold it at one.
_shared: dict[Any, int] = {}
_users = 0
_n_threads: ContextVar[int] = ContextVar("n_threads", default=1)


@cache
def _controller() -> ThreadpoolController:
    return ThreadpoolController().select(user_api="blas")


def available_threads() -> int:
    """Return the cores that this process may use or, in a worker of joblib or Dask, its share."""
    import joblib

    cores = joblib.cpu_count()
    if _in_dask_worker():
        return 1
    if not joblib.parallel.get_active_backend()[0].nesting_level:
        return min([cores, *_limits_in(SHARE_VARIABLES[:1])])
    # Threads are told nothing of their share.
    in_own_process = threading.current_thread() is threading.main_thread()
    share = min(_limits_in(SHARE_VARIABLES), default=cores) if in_own_process else 1
    return share if share < cores else 1


def _limits_in(variables: Iterable[str]) -> list[int]:
    texts = (os.environ.get(name, "") for name in variables)
    return [int(text) for text in texts if text.isdecimal() and int(text)]


def _in_dask_worker() -> bool:
    """Tell whether this is one of Dask's tasks, of which a worker runs one for each core."""
    distributed = sys.modules.get("distributed")
    try:
        return distributed is not None and distributed.get_worker() is not None
    except ValueError:  # That is how it says no.
        return False


@contextmanager
def own_threads(count: int | None) -> Iterator[None]:
    """Let batches run in `count` threads, or in all that are available, and BLAS in one."""
    token = _n_threads.set(count or available_threads())
    try:
        with single_threaded_blas():
            yield
    finally:
        _n_threads.reset(token)


def thread_count() -> int:
    """Return how many threads the work in hand may use."""
    return _n_threads.get()


@contextmanager
def single_threaded_blas() -> Iterator[None]:
    """Limit BLAS, and then restore the user's setting.

    A limit that holds for the whole process stays until the last of any overlapping fits ends.
    """
    global _users
    with _lock:
        own, shared = _limit_blas()
        _shared.update(shared)
        _users += 1
    try:
        yield
    finally:
        with _lock:
            _users -= 1
            if _users == 0:
                own |= _shared
                _shared.clear()
            _set_blas(own)


def _limit_blas() -> tuple[dict[Any, int], dict[Any, int]]:
    """Set one thread. Return the settings that this changed: the thread's own, and the process's.

    Which kind a BLAS has depends on its build, on the system and on threadpoolctl's version, so
    another thread watches whether the change reaches it.
    """
    found = {blas: count for blas, count in _blas_threads().items() if count != 1}
    if not found:
        return {}, {}
    with ThreadPoolExecutor(1) as witness:
        before = witness.submit(_blas_threads).result()
        _set_blas(dict.fromkeys(found, 1))
        after = witness.submit(_blas_threads).result()
    shared = {blas: found.pop(blas) for blas in list(found) if before[blas] != after[blas]}
    return found, shared


def _blas_threads() -> dict[Any, int]:
    return {blas: blas.num_threads for blas in _controller().lib_controllers}


def _set_blas(counts: dict[Any, int]) -> None:
    for blas, count in counts.items():
        blas.set_num_threads(count)
    if counts:
        # threadpoolctl ignores other threads until the one that set a limit leaves such a block.
        with _controller().limit():
            pass


def _start_worker() -> None:
    """Limit BLAS in a new thread, which inherits no limit from OpenMP or MKL."""
    _set_blas(dict.fromkeys(_controller().lib_controllers, 1))


def tasks_at_once(n_rows: int, n_bytes: float) -> int:
    """Return how many tasks are worth running at once, if each has these rows and this memory."""
    if n_rows < FEWEST_ROWS_FOR_THREADS:
        return 1
    return max(1, int(BYTES_AT_ONCE // max(n_bytes, 1)))


def by_rows(
    work: Callable[[slice], Result], count: int, length: int = ROWS_AT_ONCE
) -> list[Result]:
    """Return `work` of runs of the rows, which are the same for any number of threads."""
    runs = min(-(-count // length), MOST_RUNS)
    ends = [count * run // max(runs, 1) for run in range(runs + 1)]
    return in_threads(work, starmap(slice, pairwise(ends)))


def in_threads(
    work: Callable[[Item], Result], items: Iterable[Item], most: int | None = None
) -> list[Result]:
    """Return `work` of each item, in order, from at most `most` of the threads in hand.

    The work sees the caller's context, such as NumPy's error state, but has one thread in hand.
    """
    items = list(items)
    count = min(len(items), thread_count(), len(items) if most is None else most)
    if count <= 1:
        return [work(item) for item in items]
    context = copy_context()
    context.run(_n_threads.set, 1)
    pool = ThreadPoolExecutor(count, initializer=_start_worker)
    try:
        return list(pool.map(lambda item: context.copy().run(work, item), items))
    finally:
        pool.shutdown(cancel_futures=True)
