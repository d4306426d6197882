"""Threads must not change what is stored."""

import itertools
import threading
import time
import warnings
from concurrent.futures import ThreadPoolExecutor

import matplotlib as mpl
import pytest
import zarr

import safecert
from safecert.storage.map import store
from safecert.support.locks import once
from safecert.support.threads import AHEAD, in_threads

from examples import LINE, study


def test_a_value_is_made_once_however_many_threads_ask():
    made = []

    class Holder:
        @once
        def value(self):
            time.sleep(0.02)
            made.append(object())
            return made[-1]

    holder = Holder()
    with ThreadPoolExecutor(4) as pool:
        seen = list(pool.map(lambda _: holder.value, range(4)))
    assert seen == made * 4


@pytest.mark.parametrize("ordered", [True, False])
@pytest.mark.parametrize("jobs", [1, 3])
def test_threads_wait_for_a_slow_caller(jobs, ordered):
    begun, taken = [], []
    for outcome in in_threads(lambda i: begun.append(i) or i, range(300), jobs, ordered):
        taken.append(outcome)
        time.sleep(0.1 if len(taken) == 1 else 0)
        assert len(begun) <= len(taken) + AHEAD * jobs
    assert (taken if ordered else sorted(taken)) == list(range(300))


@pytest.mark.parametrize("ending", ["closed", "failed"])
def test_waiting_threads_end_with_their_caller(ending):
    begun, before = [], set(threading.enumerate())

    def work(i):
        begun.append(i)
        if ending == "failed" and i == 1:
            time.sleep(0.1)  # By then the other thread has run as far as it may.
            raise ValueError("planted")

    outcomes = in_threads(work, range(10_000), 2)
    if ending == "closed":
        next(outcomes)
        time.sleep(0.1)
        outcomes.close()
    else:
        with pytest.raises(ValueError, match="planted"):
            list(outcomes)
    for thread in set(threading.enumerate()) - before:
        thread.join(60)
        assert not thread.is_alive()
    assert len(begun) <= 1 + 2 * AHEAD


def test_empty_chunks_are_stored_from_threads_on_a_slow_disk(tmp_path, monkeypatch):
    write_chunk, delays = store.write_chunk, itertools.cycle([0.001, 0.02, 0.001, 0.05, 0.01])

    def slowly(*args, **options):
        time.sleep(next(delays))
        return write_chunk(*args, **options)

    monkeypatch.setattr(store, "write_chunk", slowly)
    settings = zarr.config.get("array.write_empty_chunks")
    for attempt in range(4):
        run = safecert.certify(
            study(LINE, grid__x__points=20_000), tmp_path / str(attempt), jobs=4, report=False
        )
        assert safecert.open_run(run.path).summary == run.summary
        assert zarr.config.get("array.write_empty_chunks") == settings


def test_jobs_side_by_side_agree_and_leave_global_settings_alone(tmp_path):
    def job(index):
        return safecert.certify(study(LINE), tmp_path / str(index), jobs=2).summary

    alone = job(0)  # The first job's imports add warning filters.
    filters, settings = list(warnings.filters), dict(mpl.rcParams)
    with ThreadPoolExecutor(3) as pool:
        assert list(pool.map(job, range(1, 4))) == [alone] * 3
    assert (warnings.filters, dict(mpl.rcParams)) == (filters, settings)
