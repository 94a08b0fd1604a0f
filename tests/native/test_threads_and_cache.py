"""Threads give ordered results, and the cache of machine code follows its sources."""

import os
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor

import numba
import numpy as np
import pytest

from torch_ldcrf.native import doubles, tasks, threads
from torch_ldcrf.native.jit import kernel
from torch_ldcrf.native.simd import store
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


@pytest.fixture
def run_kernel(tmp_path):
    (tmp_path / "main.py").write_text(KERNEL)
    (tmp_path / "helper.py").write_text(HELPER.format(1))

    def run(prelude="", **variables):
        variables |= {"PYTHONDONTWRITEBYTECODE": "1", "NUMBA_CACHE_DIR": str(tmp_path / "cache")}
        command = [sys.executable, "-c", f"{prelude}\nimport main"]
        found = subprocess.check_output(command, env=os.environ | variables, cwd=tmp_path)
        return found.decode().strip()

    assert run() == "False 1"
    return run


def test_a_kernel_is_cached_until_a_helper_in_another_file_changes(run_kernel, tmp_path):
    os.utime(tmp_path / "main.py", (1, 1))  # as when an image is copied
    assert run_kernel() == "True 1"
    (tmp_path / "helper.py").write_text(HELPER.format(2))
    assert run_kernel() == "False 2"


def test_a_cache_that_is_read_only_or_damaged_or_of_another_processor(run_kernel, tmp_path):
    cannot_compile = "import numba; numba.core.compiler.compile_extra = None"
    assert run_kernel(f"{cannot_compile}\nimport os; os.access = lambda *_: False") == "True 1"
    (file,) = tmp_path.glob("cache/*/*.nbc")
    data = file.read_bytes()
    file.write_bytes(data[:500] + bytes(500) + data[1000:])
    assert run_kernel().endswith(" 1")
    assert run_kernel(cannot_compile) == "True 1"
    assert run_kernel(NUMBA_CPU_NAME="generic") == "False 1"


def test_the_vector_logarithm_is_as_exact_as_numpys():
    @kernel
    def logs(values, out):
        for i in range(0, len(values), doubles.WIDTH):
            store(out, i, doubles.log(doubles.load(values, i)))

    rng = np.random.default_rng(0)
    values = np.concatenate([10 ** rng.uniform(-300, 300, 400), rng.uniform(0.4, 2.1, 398), [1, 0]])
    logs(values, found := np.empty(800))
    assert found[:-1] == pytest.approx(np.log(values[:-1]), rel=1e-15, abs=1e-16)
    assert found[-1] == -np.inf


@pytest.mark.usefixtures("_either_pool")
def test_parts_of_parts_stay_on_their_thread():
    def part(number):
        return count_parts(1e9), run_parts(lambda inner: 10 * number + inner, 2)

    assert run_parts(part, 3) == [(1, [0, 1]), (1, [10, 11]), (1, [20, 21])]
    assert count_parts(1e9) == 2
