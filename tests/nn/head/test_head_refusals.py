"""No tensor of a wrong shape or type gets past the head, on any backend."""

import random

import pytest
import torch

from torch_ldcrf import LDCRFError, LDCRFHead
from torch_ldcrf.compat.torchcrf import CRF

BIO = ["O", "B-X", "I-X"]
PARAMETERS = ["transitions", "start_transitions", "end_transitions"]
# Each takes the head, emissions, labels, a mask and transitions, and names those that it reads.
CALLS = {
    "forward": (lambda h, e, y, m, t: h(e, m, transitions=t).marginals, "emt"),
    "loss": (lambda h, e, y, m, t: h.loss(e, y, m, transitions=t), "eymt"),
    "decode": (lambda h, e, y, m, t: h.decode(e, m, "bhp", allowed=y, transitions=t), "eymt"),
    "nbest": (lambda h, e, y, m, t: h.nbest(e, m, allowed=y, transitions=t), "eymt"),
    "chunks": (lambda h, e, y, m, t: h.chunks(e, y, m, transitions=t), "eymt"),
    "log_prob": (lambda h, e, y, m, t: h(e, m).log_prob(y), "eym"),
    "restrict": (lambda h, e, y, m, t: h(e, m).restrict(y).marginals, "eym"),
    "CRF": (lambda h, e, y, m, t: h(e, y, m), "eym"),
    "CRF.decode": (lambda h, e, y, m, t: h.decode(e, m), "em"),
}


def made(call):
    head = CRF(3, True, 2) if "CRF" in call else LDCRFHead(labels=BIO, states_per_label=2)
    labels, mask = torch.tensor([[1, 2, 0, 0, -100]] * 2), torch.tensor([[1, 1, 1, 1, 0]] * 2)
    tensors = {"e": torch.randn(2, 5, 6), "y": labels, "m": mask, "t": torch.randn(2, 5, 6, 6)}
    return head, tensors


def misshapen(right, draw):
    for axis, size in enumerate(right.shape):
        shape = list(right.shape)
        shape[axis] = draw.choice([other for other in range(2 * size) if other != size])
        yield right.new_zeros(shape)
    yield from (right[0], right.unsqueeze(draw.randint(0, right.dim())), right.sum())
    yield from (right.to(torch.complex64), right.to_sparse())


@pytest.mark.parametrize("backend", ["cpu", "reference", "cuda"])
@pytest.mark.parametrize("name", CALLS)
def test_wrong_shapes_and_types_are_refused(name, backend, monkeypatch):
    (call, used), draw = CALLS[name], random.Random(0)
    head, given = made(name)
    call(head, **given)
    monkeypatch.setenv("LDCRF_BACKEND", backend)
    other_types = {"e": [torch.long, torch.bool], "y": [torch.float, torch.bool], "t": [torch.int]}
    for key in used:
        right = given[key]
        cast = map(right.to, other_types.get(key, []))
        for wrong in [*misshapen(right, draw), *cast, right.numpy(), right.tolist()]:
            with pytest.raises(LDCRFError):
                call(head, **given | {"t": None, key: wrong})
    for key in PARAMETERS:
        right = getattr(head, key)
        for wrong in [*misshapen(right.data, draw), right.long(), right.to("meta")]:
            setattr(head, key, torch.nn.Parameter(wrong, requires_grad=False))
            with pytest.raises(LDCRFError, match=key):
                call(head, **given | {"t": None})
        setattr(head, key, right)


@pytest.mark.parametrize("name", CALLS)
def test_a_mask_is_0_and_1_in_any_type_and_nothing_else(name):
    (call, _), (head, given) = CALLS[name], made(name)
    mask = given["m"]
    expected = str(call(head, **given | {"m": mask.bool()}))
    signed = [torch.int8, torch.int16, torch.int32, torch.int64]
    floats = [torch.float16, torch.bfloat16, torch.float32, torch.float64]
    for dtype in [torch.uint8, torch.uint16, *signed, *floats]:
        assert str(call(head, **given | {"m": mask.to(dtype)})) == expected
    odd = [(2, torch.uint8), *((value, dtype) for value in (2, -1) for dtype in signed)]
    odd += [(value, dtype) for value in (0.5, -torch.inf, torch.nan) for dtype in floats]
    for value, dtype in odd:
        wrong = mask.to(dtype, copy=True)
        wrong[1, -1] = value  # where the label is -100
        with pytest.raises(LDCRFError, match="the mask holds"):
            call(head, **given | {"m": wrong})


@pytest.mark.filterwarnings("ignore::DeprecationWarning", "ignore::torch.jit.TracerWarning")
def test_recorded_programs_refuse_them_too():
    head, given = made("loss")
    emissions, labels, mask, _ = given.values()
    head.requires_grad_(False)
    traced = torch.jit.trace(lambda e, m: head.loss(e, labels, m), (emissions, mask))
    with pytest.raises(RuntimeError, match="expected float emissions"):
        traced(emissions[..., :4], mask)

    def log_z(emissions, mask):
        return head(emissions[None], mask[None]).log_partition

    expected = head(emissions, mask).log_partition
    torch.testing.assert_close(torch.func.vmap(log_z)(emissions, mask)[:, 0], expected)
    with pytest.raises(LDCRFError, match="the mask holds 2"):
        torch.func.vmap(log_z)(emissions, 2 * mask)
    best = torch.jit.trace(lambda e, m: head.decode(e, m, "bhp")[:2], (emissions, mask))
    found, log_prob = best(emissions, mask * torch.tensor([[1], [2]]))
    assert (found == -100).all(1).tolist() == log_prob.isnan().tolist() == [False, True]


def test_chunks_refuse_labels_that_are_not_known():
    head, given = made("chunks")
    for labels in (torch.full((2, 5), -1), torch.ones(2, 5, 3).bool()):
        with pytest.raises(LDCRFError, match="one label id"):
            head.chunks(given["e"], labels)
