"""Threads give ordered results, and the cache of machine code follows its sources."""

import os
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor

import numba
import numpy as np
import pytest

from torch_ldcrf.native import tasks, threads
from torch_ldcrf.native.threads import count_parts, run_parts, share


@pytest.fixture(params=["the workers of torch", "our own pool"])
def _either_pool(request, monkeypatch, two_threads):
    if request.param == "our own pool":
        monkeypatch.setattr(threads, "_openmp_parallel", lambda _: None)


@pytest.mark.usefixtures("_either_pool")
def test_results_come_in_order_and_errors_reach_the_caller():
    assert run_parts(lambda part: part * part, 9) == [part * part for part in range(9)]
    with pytest.raises(ZeroDivisionError):
        run_parts(lambda part: 1 / (part - 2), 4)


def test_small_jobs_stay_on_one_thread(two_threads):
    assert [count_parts(work) for work in (0, 1000, 1e9)] == [1, 1, 2]


@pytest.mark.parametrize(("count", "parts"), [(0, 3), (2, 5), (17, 4)])
def test_shares_cover_every_item_once_and_evenly(count, parts):
    ranges = [range(*share(count, part, parts)) for part in range(parts)]
    assert [item for own in ranges for item in own] == list(range(count))
    assert max(map(len, ranges)) - min(map(len, ranges)) <= 1


@pytest.mark.parametrize("workers", [1, 4])
def test_any_number_of_threads_finish_a_chain_of_tasks(workers):
    @numba.njit(nogil=True)
    def work(queue, values):
        task = tasks.claim(queue)
        while task < len(values) - 1:
            tasks.wait_for(queue, task)
            values[task + 1] += values[task] + 1
            tasks.finish(queue)
            task = tasks.claim(queue)

    queue, values = tasks.new_queue(), np.zeros(300, np.int64)
    with ThreadPoolExecutor(workers) as pool:
        list(pool.map(work, [queue] * workers, [values] * workers))
    assert values.tolist() == list(range(300))


HELPER = "from torch_ldcrf.native.jit import inline\n@inline\ndef step():\n    return {}\n"
KERNEL = """
from helper import step
from torch_ldcrf.native.jit import is_cached, kernel
@kernel
def run():
    return step()
print(is_cached(run), run())
"""


def test_a_kernel_is_cached_until_a_helper_in_another_file_changes(tmp_path):
    def run():
        variables = os.environ | {"PYTHONDONTWRITEBYTECODE": "1"}
        return subprocess.check_output(
            [sys.executable, tmp_path / "main.py"], env=variables
        ).split()

    (tmp_path / "main.py").write_text(KERNEL)
    (tmp_path / "helper.py").write_text(HELPER.format(1))
    assert [run(), run()] == [[b"False", b"1"], [b"True", b"1"]]
    (tmp_path / "helper.py").write_text(HELPER.format(2))
    assert run() == [b"False", b"2"]
