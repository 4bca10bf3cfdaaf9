import os
import threading

import joblib
import numpy as np
import pytest
from cases import fit_houses
from scipy import sparse

from pysal_semvb import VB_Error_MAR, datasets
from pysal_semvb.linalg._filter import LogDeterminant
from pysal_semvb.linalg._threads import (
    available_threads,
    in_threads,
    own_threads,
    thread_count,
)


@pytest.mark.skipif(not hasattr(os, "sched_setaffinity"), reason="affinity is Linux's")
def test_the_default_follows_the_cores_that_the_process_may_use(monkeypatch):
    monkeypatch.delenv("OMP_NUM_THREADS", raising=False)
    cores = os.sched_getaffinity(0)
    os.sched_setaffinity(0, list(cores)[:1])
    try:
        assert available_threads() == 1
    finally:
        os.sched_setaffinity(0, cores)
    monkeypatch.setattr(joblib, "cpu_count", lambda: 8)
    assert available_threads() == 8
    assert joblib.Parallel(1)([joblib.delayed(available_threads)()]) == [8]
    monkeypatch.setenv("OMP_NUM_THREADS", "3")
    assert available_threads() == 3


@pytest.mark.slow
@pytest.mark.parametrize("backend", ["threading", "loky"])
def test_workers_share_the_cores(backend, monkeypatch):
    monkeypatch.delenv("OMP_NUM_THREADS", raising=False)
    counts = joblib.Parallel(2, backend)(joblib.delayed(available_threads)() for _ in range(2))
    assert sum(counts) <= max(joblib.cpu_count(), 2)


def test_batches_run_in_as_many_threads_as_were_asked_for(houses):
    together = threading.Barrier(3, timeout=20)

    def work(item):
        together.wait()
        return threading.get_ident()

    with own_threads(3):
        assert len(set(in_threads(work, range(6)))) == 3
    with pytest.raises(ValueError, match="n_threads"):
        fit_houses(*houses, n_threads=0)


@pytest.mark.parametrize(("most", "expected"), [(None, 3), (5, 3), (2, 2), (1, 1)])
def test_work_keeps_its_order_and_context_in_at_most_so_many_threads(most, expected):
    together = threading.Barrier(expected, timeout=20)

    def work(item):
        together.wait()
        assert np.geterr()["over"] == "ignore"
        assert expected == 1 or thread_count() == 1
        return item, threading.get_ident()

    with own_threads(3), np.errstate(over="ignore"):
        items, threads = zip(*in_threads(work, range(6), most), strict=True)
        assert in_threads(work, [], most) == []
        with pytest.raises(ZeroDivisionError):
            in_threads(lambda item: 1 / item, [1, 0, 2], most)
    assert items == tuple(range(6)) and len(set(threads)) == expected
    assert (threading.get_ident() in threads) == (expected == 1)


def test_threads_change_no_bit_of_the_exact_fit_or_of_a_batch_of_determinants():
    gdf, w = datasets.simulate(2500, n_covariates=1, seed=0)
    one, three = (VB_Error_MAR(gdf.y, gdf.x1, w, method="exact", n_threads=n) for n in (1, 3))
    assert one.posterior.equals(three.posterior) and one.imputed.equals(three.imputed)
    lams = [0.9, -0.5, 0.2, 0.9]
    batched, single = (LogDeterminant(sparse.csr_array(w.sparse), np.inf) for _ in range(2))
    with own_threads(3):
        assert batched.at(lams).tolist() == [single(lam) for lam in lams]


@pytest.mark.slow
def test_a_limit_that_workers_inherit_is_not_their_share(monkeypatch):
    monkeypatch.setenv("OMP_NUM_THREADS", str(joblib.cpu_count()))
    n_jobs = max(joblib.cpu_count(), 2)
    counts = joblib.Parallel(n_jobs, "loky")(joblib.delayed(available_threads)() for _ in range(2))
    assert counts == [1, 1]


def test_a_task_of_dask_takes_one_thread(monkeypatch):
    from distributed import Client

    monkeypatch.delenv("OMP_NUM_THREADS", raising=False)
    monkeypatch.setattr(joblib, "cpu_count", lambda: 8)
    with Client(
        processes=False, n_workers=1, threads_per_worker=2, dashboard_address=None
    ) as client:
        assert client.submit(available_threads).result() == 1
        with joblib.parallel_config(backend="dask"):
            assert joblib.Parallel(2)([joblib.delayed(available_threads)()] * 2) == [1, 1]
        assert available_threads() == 8
