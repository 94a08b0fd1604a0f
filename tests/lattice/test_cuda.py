"""What can be shown about the CUDA path without a GPU, beside the contract in test_backends."""

import json
import os
import subprocess
import sys
from importlib.metadata import version
from pathlib import Path

import pytest
import torch
from corpora_for_tests import training
from enumeration import make_case

from torch_ldcrf import LDCRFError, LDCRFHead
from torch_ldcrf.choices import BACKENDS
from torch_ldcrf.engine.devices import device_of_worker
from torch_ldcrf.lattice.backends import Sweep, choice, reference, self_check
from torch_ldcrf.lattice.scores import Gold
from torch_ldcrf.lattice.transfers import download
from torch_ldcrf.training import pipeline
from torch_ldcrf.training.optimisers.objective import Objective
from torch_ldcrf.training.start import memory

pytest.importorskip("triton")

from benchmarks import cuda as benchmark
from benchmarks.compiled_kernels import loop_instructions
from benchmarks.device_counter import DEVICE, counting

ROOT = Path(__file__).parents[2]
GPU = torch.cuda.is_available()
interpreted = pytest.mark.skipif(GPU, reason="the counter needs Triton's interpreter")

GENERAL = """
import json, sys, torch
from enumeration import make_case
from benchmarks.compiled_kernels import compiled_by, head_calls
from torch_ldcrf import LDCRFHead
from torch_ldcrf.lattice.backends import Sweep, cuda
from torch_ldcrf.lattice.scores import Gold

def calls(dtype, local):
    lattice = make_case(0, [20, 20], [3, 2], local=local).lattice(dtype)
    gold = Gold(torch.zeros(5).int(), torch.ones(5, 2).bool())
    cuda.log_mass(lattice, True, gold, torch.ones(2))
    cuda.viterbi(lattice)
    cuda.sweep(lattice, Sweep.BEST_LABELS)

kinds = [(torch.float32, False), (torch.float64, True)]
found = [compiled_by(lambda: calls(*kind), int(sys.argv[1])) for kind in kinds]
found.append(compiled_by(lambda: head_calls(9, torch.bfloat16), int(sys.argv[1])))
print(json.dumps(found))
"""


@pytest.fixture
def unchecked(monkeypatch):
    monkeypatch.setattr(self_check, "_passed", set())
    monkeypatch.setattr(self_check, "_failed", set())


@pytest.mark.parametrize("architecture", [75, 80, 90])
def test_every_kernel_compiles_without_spills_atomics_or_tf32(architecture):
    environment = os.environ | {
        "TRITON_INTERPRET": "0",
        "PYTHONPATH": f"{ROOT / 'tests'}{os.pathsep}{ROOT}",
    }
    command = [sys.executable, "-c", GENERAL, str(architecture)]
    others = json.loads(subprocess.check_output(command, env=environment, text=True))
    # Triton 3.5, which comes with torch 2.9, does worse on many states, as docs/cuda.md says.
    is_older = tuple(map(int, version("triton").split(".")[:2])) < (3, 9)
    sizes = (9, 32) if is_older else (9, 32, 64, 128)
    on_chip = list(benchmark.compiled(architecture, *sizes).values())
    assert {*others[1]} == {"sweep", "count_edges", "follow_best"}
    for kernels in on_chip + others:
        for name, kernel in kernels.items():
            assert (name, kernel["spilled_bytes"], kernel["atomics_or_tf32"]) == (name, 0, 0)
            assert kernel["shared_bytes"] <= 64 << 10  # the most that sm_75 has
    for kernels in on_chip:
        steps = {name: kernel["step_float64_instructions"] for name, kernel in kernels.items()}
        assert steps == {"forward": 2, "gradients": 0, "best_path": 0}
    assert others[1]["sweep"]["step_float64_instructions"] > 20


def test_only_the_instructions_in_loops_are_counted():
    loop = "$L__BB0_1: // loop\n@%p1 cvt.f64.f32 b;\nadd.f32 c;\n@%p2 bra $L__BB0_1;"
    ptx = f"add.f64 a;\n{loop}\nst.f64 d;"
    assert loop_instructions(ptx, r"\.f64") == 1


@interpreted
@pytest.mark.parametrize(
    ("planted", "waits"),
    [
        (lambda x: x.sum().item(), 1),
        (lambda x: x.cpu().sum().item(), 1),
        (lambda x: (x + 1).numpy(force=True), 1),
        (lambda x: bool(x.any()), 1),
        (lambda x: x[x > 0], 1),
        (lambda x: torch.ones(3).to(x.device), 1),
        (lambda x: torch.tensor([1.0], device=x.device), 1),
        (lambda x: x.copy_(torch.ones(3)), 1),
        (lambda x: torch.ones(3).to(x.device, non_blocking=True).sum().item(), 1),
        (lambda x: torch.ones(3).to(x.device, non_blocking=True) + x, 0),
        (lambda x: torch.ones(3).sum().item(), 0),
    ],
)
def test_the_counter_sees_what_is_planted_in_either_direction(planted, waits):
    class Planted(torch.autograd.Function):
        @staticmethod
        def forward(ctx, x):
            planted(x.clone())
            return x.sum()

        @staticmethod
        def backward(ctx, upstream):
            planted(gradient := upstream.repeat(3))
            return gradient

    with counting(x := torch.ones(3, requires_grad=True)) as costs:
        Planted.apply(x).backward()
    assert costs.waits.total() == 2 * waits


@interpreted
def test_the_head_keeps_within_its_counts():
    found = benchmark.counts(runs_kernels=False)
    short = benchmark.counts(runs_kernels=True, rows=16, length=4)
    assert (found["exact_launches"], short["exact_launches"]) == (0, 4)
    assert all(found[key] == short[key] for key in found if not key.startswith("exact"))
    assert (found["loss_syncs"], found["viterbi_syncs"], found["exact_syncs"]) == (0, 0, 2)
    assert (found["loss_launches"], found["viterbi_launches"]) == (2, 2)
    assert found["loss_device_ops"] <= 14


@interpreted
@pytest.mark.parametrize(
    "changes",
    [
        {"states": 2, "margin": 1.0},
        {"supported": True, "states": 2, "unknown_label": "O"},
        {
            "order": 2,
            "margin": 1.0,
            "features": [{"templates": ["pos[0]"], "label_pair": 1, "label_triple": 1}],
        },
        {"kind": "memm", "features": [{"templates": ["pos[0]"], "label_pair": 1}]},
    ],
    ids=["latent", "supported", "second order", "memm"],
)
def test_an_evaluation_waits_once_has_no_atomics_and_keeps_its_index(
    changes, monkeypatch, tmp_path
):
    (path := tmp_path / "data").write_text("a D B-NP\nb N I-NP\nc V O\n\nc V O\nb N B-NP\n")

    def evaluations(costs=None):
        job = training(path, **changes, state_min_count=1).job
        engine, data = pipeline.start(job)
        x = torch.linspace(-1, 1, len(engine.module.weights)).sin()
        if costs:
            costs.place(x, *engine.module.parameters())
        objective, gradient = (
            Objective(engine.module, data, job.config.train),
            torch.empty_like(x),
        )
        objective.evaluate(x, gradient)
        if costs:
            costs.reset()
            monkeypatch.setattr("torch_ldcrf.nn.model.batch.BagTensors.of", None)
        value = objective.evaluate(x, gradient)
        return value, gradient, objective

    expected = evaluations()
    with counting() as costs:
        found = evaluations(costs)
    assert (costs.waits.total(), costs.atomics.total()) == (1, 0)
    torch.testing.assert_close(found[:2], expected[:2], atol=1e-4, rtol=1e-4)
    objective = found[2]
    kept = [index._moved[DEVICE] for batch in objective.batches for index in batch.indexes.values()]
    size = sum(
        t.nbytes for t in torch.utils._pytree.tree_leaves(kept) if isinstance(t, torch.Tensor)
    )
    assert size < memory._device_bytes(objective.model.design, objective.data, 1)


def test_the_self_check_tries_only_what_is_used_and_notices_a_wrong_kernel(unchecked, monkeypatch):
    from torch_ldcrf.lattice.backends.cuda import launching

    lattice = make_case(0, [2, 1], [3, 2]).lattice(torch.float32, "cuda" if GPU else "cpu")
    real, launched = launching.launch, []
    monkeypatch.setattr(
        launching, "launch", lambda k, *a, **c: launched.append(k.__name__) or real(k, *a, **c)
    )
    with torch.device("meta"):  # like torch.set_default_device("cuda")
        assert torch.equal(choice.CHECKED.viterbi(lattice), reference.viterbi(lattice))
        choice.CHECKED.viterbi(lattice)
        gold = Gold(lattice.scores.emissions.new_zeros(5).int())
        choice.CHECKED.log_mass(lattice, True, gold, lattice.scores.emissions.new_ones(2))
    assert launched == ["best_path"] * 3 + ["forward", "gradients"] * 2
    monkeypatch.setattr(BACKENDS["cuda"], "sweep", lambda lattice, kind: lattice.scores.emissions)
    with pytest.warns(UserWarning, match="failed their check") as warned:
        found = [choice.CHECKED.sweep(lattice, Sweep.FORWARD) for _ in range(2)]
    assert len(warned) == 1
    torch.testing.assert_close(found, [reference.sweep(lattice, Sweep.FORWARD)] * 2)


@interpreted
@pytest.mark.parametrize("dtype", [torch.float32, torch.bfloat16])
def test_the_heads_self_check_passes_and_a_failure_leaves_right_answers(
    unchecked, monkeypatch, dtype
):
    from torch_ldcrf.lattice.backends.cuda.on_chip import Chain
    from torch_ldcrf.nn.head import on_device

    head, mask = LDCRFHead(labels=["O", "B-X", "I-X"]), torch.tensor([[1, 0, 1]])
    emissions, labels = torch.randn(1, 3, 3).to(dtype), torch.tensor([[1, 0, 2]])
    expected = head.loss(emissions, labels, mask), head.decode(emissions, mask)
    monkeypatch.setattr(on_device, "uses_triton", lambda device: True)
    with torch.device("meta"):
        torch.testing.assert_close(
            (head.loss(emissions, labels, mask), head.decode(emissions, mask)), expected
        )
    assert (len(self_check._passed), self_check._failed) == (2, set())
    monkeypatch.setattr(Chain, "forward", lambda *_: 1 / 0)
    with pytest.warns(UserWarning, match="division by zero"):
        torch.testing.assert_close(head.loss(emissions, labels.int(), mask), expected[0])


@interpreted
def test_without_triton_there_is_one_warning_and_the_shorter_way(monkeypatch):
    monkeypatch.setattr(self_check, "find_spec", lambda name: None)
    self_check.has_triton.cache_clear()
    with pytest.warns(UserWarning, match="Triton is not installed") as warned:
        assert [choice.uses_triton(torch.device("cuda")) for _ in range(2)] == [False, False]
    self_check.has_triton.cache_clear()
    assert len(warned) == 1
    costs = benchmark.head_costs(
        1, lambda head, e, y, m: head.loss(e, y, m).backward(), 4, 50, has_triton=False
    )
    assert costs.operations.total() < 50
    wide = make_case(0, [40], [1] * 1500).lattice()
    assert choice._without_triton(wide) is BACKENDS["reference"]


@interpreted
def test_answers_are_cast_before_they_go_to_a_device(monkeypatch):
    head, emissions, real, moved = LDCRFHead(2, 2), torch.randn(2, 3, 4), torch.Tensor.to, []

    def to(tensor, *arguments, **keywords):
        moved.extend([tensor.dtype] * (DEVICE in arguments))
        return real(tensor, *arguments, **keywords)

    monkeypatch.setattr(torch.Tensor, "to", to)
    with counting(emissions, *head.parameters(), has_triton=False):
        head.decode(emissions), head.nbest(emissions)
    assert torch.float32 in moved
    assert torch.float64 not in moved


@interpreted
def test_tensors_of_any_type_come_down_together():
    tensors = [
        torch.rand(3) < 0.5,
        None,
        torch.randn(2, 3).T,
        torch.randn(1).double(),
        torch.ones(0, 2).int(),
        torch.ones(()).expand(1),
    ]
    with counting() as costs:
        costs.place(tensors)
        found = download(*tensors)
    assert costs.waits.total() == 1
    torch.testing.assert_close(found, tensors)


def test_the_operators_stay_out_of_cuda_graphs():
    for operator in (torch.ops.ldcrf.loss, torch.ops.ldcrf.decode):
        assert torch.Tag.cudagraph_unsafe in operator.default.tags


def test_workers_take_gpus_from_the_named_one_on(monkeypatch):
    monkeypatch.setattr(torch.cuda, "device_count", lambda: 4)
    assert device_of_worker("cuda", 1) == "cuda:1"
    assert device_of_worker("cuda:2", 1) == "cuda:3"
    with pytest.raises(LDCRFError, match="needs cuda:4, but torch finds 4 GPUs"):
        device_of_worker("cuda:2", 2)


def test_a_full_device_gives_one_line(ldcrf, monkeypatch):
    def full(*_):
        raise torch.OutOfMemoryError(
            "CUDA out of memory. Tried to allocate 2.00 GiB. GPU 0 has\n..."
        )

    monkeypatch.setattr(Objective, "evaluate", full)
    last = ldcrf("train", status=1).err.splitlines()[-1]
    assert last.startswith("ldcrf: error: the device has no memory left for another 2.00 GiB.")


def test_check_reports_each_backend_and_fails_on_a_wrong_one(ldcrf, monkeypatch):
    from torch_ldcrf.cli import check

    report = ldcrf("check", "--device", "cpu").out
    assert f"torch {torch.__version__}" in report
    assert report.count("cpu on cpu") == len(check.CASES)
    assert report.endswith("All agree with the reference.\n")
    monkeypatch.setattr(check, "CASES", {"small": lambda on: check._head(2, 4, 2, False, on)})
    monkeypatch.setattr(check, "backends_on", lambda device: (["relay", "cuda"], ""))
    assert "cuda on c" in ldcrf("check").out
    monkeypatch.setattr(BACKENDS["relay"], "upload", lambda values, device: 2 * values.to(device))
    assert "WRONG" in ldcrf("check", status=1).out
    assert "LDCRF_BACKEND" not in os.environ


@interpreted
def test_the_heads_self_check_allows_ties_and_notices_a_worse_path(unchecked, monkeypatch):
    from torch_ldcrf.lattice.backends.cuda.on_chip import Chain
    from torch_ldcrf.nn.head import on_device

    monkeypatch.setattr(on_device, "uses_triton", lambda device: True)
    real, drawn = Chain.best_path, on_device.drawn_like
    monkeypatch.setattr(on_device, "drawn_like", lambda *shape: drawn(*shape).round())
    LDCRFHead(40).decode(torch.randn(1, 2, 40))
    assert (len(self_check._passed), self_check._failed) == (1, set())
    monkeypatch.setattr(Chain, "best_path", lambda chain: (0 * real(chain)[0], None))
    with pytest.warns(UserWarning, match="failed their check"):
        LDCRFHead(41).decode(torch.randn(1, 2, 41))
