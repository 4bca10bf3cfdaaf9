import os
import threading

import joblib
import numpy as np
import pytest
from cases import fit_houses

from pysal_semvb.linalg._threads import available_threads, map_batches, own_threads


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


@pytest.mark.parametrize("backend", ["threading", "loky"])
def test_workers_share_the_cores(backend, monkeypatch):
    monkeypatch.delenv("OMP_NUM_THREADS", raising=False)
    counts = joblib.Parallel(2, backend)(joblib.delayed(available_threads)() for _ in range(2))
    assert sum(counts) <= max(joblib.cpu_count(), 2)


def test_batches_run_in_as_many_threads_as_were_asked_for(houses):
    together = threading.Barrier(3, timeout=20)

    def work(rows, rng):
        together.wait()
        return threading.get_ident()

    with own_threads(3):
        assert len(set(map_batches(work, [slice(1)] * 6, np.random.default_rng(0)))) == 3
    with pytest.raises(ValueError, match="n_threads"):
        fit_houses(*houses, n_threads=0)
