"""The CPU's usual loss, which kernels pack, beside the route that packs with tensors."""

from concurrent.futures import ThreadPoolExecutor

import pytest
import torch

from torch_ldcrf import LDCRFHead
from torch_ldcrf.nn.head import loss_op

LABELS = ["O", "B-X", "I-X"]


def batch(head, rows, width, seed):
    """Time comes first in memory. It has holes, unknown and dropped labels, and an empty row."""
    draw = torch.Generator().manual_seed(seed)
    emissions = torch.randn(width, rows, head.num_states, generator=draw).transpose(0, 1)
    labels = torch.tensor([0, 1, 0, 1, -1, -100])[torch.randint(6, (rows, width), generator=draw)]
    mask = torch.rand(rows, width, generator=draw) < 0.8
    mask[0] = False
    return emissions.requires_grad_(), labels, mask


def loss_and_gradients(head, emissions, *rest):
    loss = head.loss(emissions, *rest)
    return loss, *torch.autograd.grad(3 * loss, [emissions, *head.parameters()])


@pytest.mark.parametrize("states", [1, [1, 3, 2]])
@pytest.mark.parametrize("reduction", ["mean", "sum", "token_mean"])
@pytest.mark.parametrize("kind", [torch.bool, torch.int64, torch.float32, None])
def test_both_routes_agree(monkeypatch, states, reduction, kind):
    head = LDCRFHead(labels=LABELS, states_per_label=states)
    emissions, labels, mask = batch(head, 19, 11, seed=0)
    arguments = emissions, labels.short(), kind and mask.to(kind), reduction
    with monkeypatch.context() as patch:
        patch.setattr(loss_op, "Padding", None)  # The other route would fail.
        found = loss_and_gradients(head, *arguments)
    monkeypatch.setattr(loss_op, "loss_on_host", lambda *_: None)
    torch.testing.assert_close(found, loss_and_gradients(head, *arguments))


def test_a_workspace_that_is_kept_serves_other_lengths_heads_and_threads():
    heads = [LDCRFHead(labels=LABELS, states_per_label=states) for states in (1, 2)]
    cases = [
        (heads[seed // 3 % 2], *batch(heads[seed // 3 % 2], 40, width, seed))
        for seed, width in enumerate([30, 4, 90] * 8)
    ]
    with ThreadPoolExecutor(3) as pool:
        found = list(pool.map(lambda case: case[0].loss(*case[1:]).item(), cases))
    in_float64 = [head.loss(emissions.double(), *rest).item() for head, emissions, *rest in cases]
    assert found == pytest.approx(in_float64, rel=1e-5)
