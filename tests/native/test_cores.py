"""The default threads follow a container's limit, and what other programs leave free."""

import threading
from types import SimpleNamespace

import psutil
import pytest
import torch

from torch_ldcrf.native import cores, threads


@pytest.mark.parametrize(
    ("groups", "files", "expected"),
    [
        ("0::/", {"cpu.max": "200000 100000"}, 2),
        ("0::/a/b", {"a/cpu.max": "50000 100000", "a/b/cpu.max": "max 100000"}, 1),
        ("0::/", {"cpu.max": "max 100000"}, None),
        (
            "3:cpu,cpuacct:/docker/1",
            {"cpu,cpuacct/cpu.cfs_quota_us": "300000", "cpu,cpuacct/cpu.cfs_period_us": "100000"},
            3,
        ),
        ("3:cpu:/", {"cpu/cpu.cfs_quota_us": "-1", "cpu/cpu.cfs_period_us": "100000"}, None),
    ],
)
def test_a_containers_limit_is_found(tmp_path, monkeypatch, groups, files, expected):
    for name, text in (files | {"own": groups}).items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(text + "\n")
    monkeypatch.setattr(cores, "_CGROUPS", tmp_path)
    monkeypatch.setattr(cores, "_OWN_CGROUPS", tmp_path / "own")
    limit = cores.container_limit.__wrapped__()
    assert limit == expected if expected else limit > 1000


@pytest.mark.parametrize(("busy", "own", "free"), [(4, 4, 4), (4, 3, 3), (4, 0.2, 1), (1.2, 1, 4)])
def test_only_other_programs_take_cores(monkeypatch, busy, own, free):
    times = [SimpleNamespace(user=busy / 4, system=0)] * 4
    monkeypatch.setattr(psutil, "cpu_times", lambda percpu: times)
    monkeypatch.setattr(
        cores, "time", SimpleNamespace(monotonic=lambda: 1, process_time=lambda: own)
    )
    monkeypatch.setattr(cores, "_allowed", lambda: [0, 1, 2, 3])
    monkeypatch.setattr(cores, "_last", cores._Look(0, [0, 1, 2, 3], 0))
    monkeypatch.setattr(cores, "_taken", 0)
    assert cores.free_cores() == free


@pytest.fixture
def _one_core_is_free(monkeypatch, two_threads):
    monkeypatch.delenv("OMP_NUM_THREADS", raising=False)
    monkeypatch.setattr(threads, "_chosen", 0)
    monkeypatch.setattr(threads, "container_limit", lambda: 8)
    monkeypatch.setattr(threads, "free_cores", lambda: 1)


@pytest.mark.usefixtures("_one_core_is_free")
def test_work_is_cut_as_ever_and_runs_on_the_free_cores():
    with threads.using_threads(None):
        assert (torch.get_num_threads(), threads.count_parts(1e9)) == (1, 2)
        assert {*threads.run_parts(lambda _: threading.get_ident(), 50)} == {threading.get_ident()}
    assert torch.get_num_threads() == 2


@pytest.mark.usefixtures("_one_core_is_free")
def test_a_number_that_the_user_chose_holds():
    with threads.using_threads(2), threads.on_free_cores():
        assert torch.get_num_threads() == 2
        assert threads.side_by_side([torch.get_num_threads] * 3) == [1, 1, 1]
        with pytest.raises(ZeroDivisionError):
            threads.side_by_side([int, lambda: 1 / 0])
        assert torch.get_num_threads() == 2
