"""Builds of BLAS, and systems, other than those that the tests run on."""

import threading
import tomllib
from concurrent.futures import ThreadPoolExecutor
from contextlib import nullcontext
from pathlib import Path
from types import SimpleNamespace

import pytest
from packaging.requirements import Requirement
from scipy.linalg import cython_blas
from threadpoolctl import ThreadpoolController

from pysal_semvb.linalg import _blas, _threads
from pysal_semvb.linalg._threads import in_threads, own_threads, single_threaded_blas


class Library:
    """A BLAS of eight threads, whose `setting` is shared or is each thread's own."""

    def __init__(self, setting):
        self.setting = setting

    @property
    def num_threads(self):
        return getattr(self.setting, "count", 8)

    def set_num_threads(self, count):
        self.setting.count = count


@pytest.fixture
def libraries(monkeypatch):
    both = [Library(threading.local()), Library(SimpleNamespace())]
    controller = SimpleNamespace(lib_controllers=both, limit=nullcontext)
    monkeypatch.setattr(_threads, "_controller", lambda: controller)
    return both


def counts(libraries):
    return [each.num_threads for each in libraries]


def test_each_worker_sets_its_own_limit(libraries):
    with own_threads(3):
        assert in_threads(lambda _: counts(libraries), range(6)) == [[1, 1]] * 6
    assert counts(libraries) == [8, 8]


def test_overlapping_fits_keep_their_limits_and_each_thread_gets_its_setting_back(libraries):
    first, second = single_threaded_blas(), single_threaded_blas()
    with ThreadPoolExecutor(1) as other:
        libraries[0].set_num_threads(3)
        other.submit(libraries[0].set_num_threads, 5).result()
        first.__enter__()
        other.submit(second.__enter__).result()
        with single_threaded_blas():
            assert counts(libraries) == [1, 1]
        assert counts(libraries) == [1, 1]
        first.__exit__(None, None, None)
        assert counts(libraries) == [3, 1] and other.submit(counts, libraries).result() == [1, 1]
        other.submit(second.__exit__, None, None, None).result()
        assert counts(libraries) == [3, 8] and other.submit(counts, libraries).result() == [5, 8]


def test_the_real_blas_is_restored_when_another_threads_fit_ends_last():
    controller = ThreadpoolController().select(user_api="blas")
    found, first, second = (
        controller.lib_controllers,
        single_threaded_blas(),
        single_threaded_blas(),
    )
    original = counts(found)
    try:
        _threads._set_blas(dict.fromkeys(found, 2))
        before = counts(found)
        with ThreadPoolExecutor(1) as other:
            first.__enter__()
            other.submit(second.__enter__).result()
            first.__exit__(None, None, None)
            assert other.submit(counts, found).result() == [1] * len(found)
            other.submit(second.__exit__, None, None, None).result()
            assert counts(found) == before
    finally:
        _threads._set_blas(dict(zip(found, original, strict=True)))


@pytest.mark.parametrize("integer", ["int64_t", "npy_int64", "long"])
def test_a_blas_with_wide_integers_is_refused_before_any_call(integer, monkeypatch):
    declared = _blas.LowLevelCallable.from_cython(cython_blas, "dgemm").signature
    wide = SimpleNamespace(signature=declared.replace(" int *", f" {integer} *"))
    monkeypatch.setattr(_blas.LowLevelCallable, "from_cython", lambda *_: wide)
    with pytest.raises(ImportError, match="64-bit integers"):
        _blas._bind(cython_blas, "dgemm")


@pytest.mark.parametrize(
    ("system", "machine", "has_wheels"),
    [("darwin", "x86_64", False), ("darwin", "arm64", True), ("linux", "x86_64", True)],
)
def test_only_intel_macs_are_held_to_their_last_wheel_of_numba(system, machine, has_wheels):
    project = tomllib.loads((Path(__file__).parents[2] / "pyproject.toml").read_text("utf-8"))
    where = {"sys_platform": system, "platform_machine": machine}
    limits = [
        each.specifier
        for each in map(Requirement, project["project"]["dependencies"])
        if each.name == "numba" and (each.marker is None or each.marker.evaluate(where))
    ]
    assert all("0.62.1" in each for each in limits)
    assert all("0.63.0" in each for each in limits) == has_wheels
