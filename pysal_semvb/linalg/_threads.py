"""How a fit uses cores: two threads for whole batches, and none inside BLAS, where they fight."""

import os
import threading
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, contextmanager
from functools import cache
from typing import TypeVar

import numpy as np
from threadpoolctl import ThreadpoolController

from .._optional import has_cholmod

Result = TypeVar("Result")

_lock = threading.Lock()
_limits = ExitStack()
_users = 0


@cache
def _controller() -> ThreadpoolController:
    has_cholmod()  # A controller sees only what is loaded, and cvxopt brings a BLAS of its own.
    return ThreadpoolController()


@contextmanager
def single_threaded_blas() -> Iterator[None]:
    """Limit BLAS until the last of any overlapping fits ends, then restore the user's setting."""
    global _users
    with _lock:
        if _users == 0:
            _limits.enter_context(_controller().limit(limits=1, user_api="blas"))
        _users += 1
    try:
        yield
    finally:
        with _lock:
            _users -= 1
            if _users == 0:
                _limits.close()


def map_batches(
    work: Callable[[slice, np.random.Generator], Result],
    batches: Iterable[slice],
    rng: np.random.Generator,
) -> Iterator[Result]:
    """Yield each batch's result in order. Each has its own generator, so threads change nothing."""
    batches = list(batches)
    generators = map(np.random.default_rng, rng.integers(2**63, size=len(batches)))
    if len(batches) == 1 or os.cpu_count() == 1:
        yield from map(work, batches, generators)
        return
    pool = ThreadPoolExecutor(2)
    try:
        yield from pool.map(work, batches, generators)
    finally:
        pool.shutdown(cancel_futures=True)
