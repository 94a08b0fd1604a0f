"""The head among PyTorch's other parts."""

import copy
import os
import pickle
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor

import accelerate
import numba
import onnx
import onnxruntime
import pytest
import torch
from torch.nn.utils import prune

from torch_ldcrf import LDCRFHead
from torch_ldcrf.native.jit import kernel


@pytest.fixture
def head():
    return LDCRFHead(labels=["O", "B-X", "I-X"], states_per_label=2)


@pytest.fixture
def batch():
    return (
        torch.randn(3, 6, 6, requires_grad=True),
        torch.randint(2, (3, 6)),
        torch.rand(3, 6) < 0.8,
    )


@pytest.mark.parametrize("reduction", ["mean", "none"])
def test_the_loss_compiles_as_one_graph(head, batch, reduction):
    results = []
    for loss in (head.loss, torch.compile(head.loss, fullgraph=True, backend="aot_eager")):
        value = loss(*batch, reduction)
        results.append([value, torch.autograd.grad(value.sum(), [batch[0], *head.parameters()])])
    torch.testing.assert_close(*results)


def test_opcheck(head, batch):
    arguments = batch[0], *head.parameters(), None, *batch[1:], None, head._graph_key, "sum", True
    assert set(torch.library.opcheck(torch.ops.ldcrf.loss.default, arguments).values()) == {
        "SUCCESS"
    }


def test_copies_keep_weights_and_constraints(head, batch):
    for other in (copy.deepcopy(head), pickle.loads(pickle.dumps(head))):
        assert other.loss(*batch) == head.loss(*batch)


def test_threads_and_forked_workers_get_the_same_answers(head, two_threads):
    batches = [torch.randn(64, 60, 6) for _ in range(4)]
    expected = [head.decode(emissions).labels for emissions in batches]
    with ThreadPoolExecutor(4) as pool:
        torch.testing.assert_close([d.labels for d in pool.map(head.decode, batches)], expected)
    loader = torch.utils.data.DataLoader(
        batches,
        None,
        num_workers=1,
        timeout=100,
        collate_fn=lambda e: head.decode(e).labels,
        multiprocessing_context="fork",
    )
    torch.testing.assert_close(list(loader), expected)


def loops(graph):
    return [node.attribute[0].g for node in graph.node if node.op_type == "Loop"]


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("opset", [11, None])
def test_onnx_runs_at_another_batch_size_and_length(head, batch, tmp_path, opset):
    class Decoder(torch.nn.Module):
        def __init__(self):
            super().__init__()
            self.head = head

        def forward(self, emissions, mask):
            return self.head.decode(emissions, mask, decoder="bhp").labels

    names, path = ["emissions", "mask"], str(tmp_path / "decoder.onnx")
    axes = {name: {0: "batch", 1: "time"} for name in names}
    torch.onnx.export(
        Decoder(),
        (batch[0], batch[2]),
        path,
        input_names=names,
        dynamic_axes=axes,
        dynamo=False,
        opset_version=opset,
    )
    emissions, mask = torch.randn(5, 301, 6), torch.rand(5, 301) < 0.7
    (labels,) = onnxruntime.InferenceSession(path).run(
        None, {"emissions": emissions.numpy(), "mask": mask.numpy()}
    )
    assert labels.tolist() == head.decode(emissions, mask, "bhp").labels.tolist()
    # A slice copies all positions, and a list all its items. Neither may happen at each step.
    for outer in loops(onnx.load(path).graph):
        own, *inner = ({node.op_type for node in loop.node} for loop in [outer, *loops(outer)])
        assert "Slice" not in own.union(*inner)
        assert inner or "SequenceInsert" not in own


def test_kernels_work_where_no_folder_is_writable(monkeypatch):
    monkeypatch.setattr(numba.core.caching.CacheImpl, "_locator_classes", [])

    def double(x):
        return 2 * x

    assert kernel(double)(21) == 42


def test_switching_numba_off_is_refused_by_name():
    command = [sys.executable, "-c", "import torch_ldcrf.native.jit as jit; jit.kernel(len)"]
    environment = os.environ | {"NUMBA_DISABLE_JIT": "1"}
    done = subprocess.run(command, env=environment, capture_output=True, text=True)
    assert "LDCRFError: NUMBA_DISABLE_JIT is set" in done.stderr


def test_pruning_trains_on_and_decoding_follows_it(head, batch):
    prune.l1_unstructured(head, "transitions", 0.5)
    optimiser = torch.optim.SGD(head.parameters(), 1.0)
    for _ in range(2):
        optimiser.zero_grad()
        head.loss(*batch).backward()
        optimiser.step()
    assert not head.transitions_orig.grad[head.transitions_mask == 0].any()
    found = head.decode(batch[0])
    torch.testing.assert_close(found, prune.remove(head, "transitions").decode(batch[0]))


def test_every_method_runs_the_hooks_and_takes_offloaded_weights(head, batch):
    def answers(head, emissions):
        best = head.decode(emissions)
        chunks = head.chunks(emissions, best.labels)
        others = head.nbest(emissions), head(emissions).marginals
        return head.loss(emissions, *batch[1:]), best, *others, [len(row) for row in chunks]

    expected, outputs = answers(head, -batch[0]), []
    head.register_forward_pre_hook(lambda _, inputs: (-inputs[0], *inputs[1:]))
    head.register_forward_hook(lambda _, inputs, output: outputs.append(output))
    accelerate.cpu_offload(head, "cpu")
    torch.testing.assert_close(answers(head, batch[0]), expected)
    assert len(outputs) == len(expected)


def test_a_subclass_may_call_the_loss_from_its_own_forward(batch):
    class Loss(LDCRFHead):
        def forward(self, emissions, labels):
            return self.loss(emissions, labels)

    head = Loss(3, 2)
    assert head(*batch[:2]) == head.loss(*batch[:2])


def test_the_head_alone_imports_little():
    code = "import sys; from torch_ldcrf import LDCRFHead; print(*sys.modules)"
    loaded = set(subprocess.check_output([sys.executable, "-c", code], text=True).split())
    assert "torch_ldcrf.nn.head.head" in loaded
    assert not loaded & {"tensorboard", "sklearn", "torch_ldcrf.cli", "pydantic"}
