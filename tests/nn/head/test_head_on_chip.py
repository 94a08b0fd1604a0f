"""The head's CUDA kernels against the reference. With no GPU, they are interpreted."""

import copy

import pytest
import torch

from torch_ldcrf import LDCRFError, LDCRFHead
from torch_ldcrf.choices import DECODERS
from torch_ldcrf.compat.torchcrf import CRF

pytest.importorskip("triton")
pytestmark = pytest.mark.filterwarnings("ignore::RuntimeWarning")  # from the interpreter's NumPy
DEVICE = "cuda" if torch.cuda.is_available() else "cpu"
BIO = ["O", "B-X", "I-X"]


@pytest.fixture
def both(monkeypatch):
    """Runs a function of a head and its inputs on the kernels, and then on the reference."""

    def run(call, head, *inputs):
        found = []
        for backend, device in [("cuda", DEVICE), ("reference", "cpu")]:
            monkeypatch.setenv("LDCRF_BACKEND", backend)
            moved = (None if part is None else part.to(device) for part in inputs)
            found.append([part.cpu() for part in call(copy.deepcopy(head).to(device), *moved)])
        return found

    return run


def with_gradients(reduction="sum", loss=LDCRFHead.loss):
    def call(head, emissions, labels, mask):
        leaves = [emissions.detach().requires_grad_(), *head.parameters()]
        value = loss(head, leaves[0], labels, mask, reduction)
        weights = torch.linspace(0.5, 2, value.numel(), device=value.device)
        return value, *torch.autograd.grad(value.flatten() @ weights, leaves)

    return call


def drawn(states, rows=4, length=6):
    """With holes, left padding, an empty row, and unknown and ignored labels."""
    mask, labels = torch.rand(rows, length) < 0.8, torch.randint(-2, min(2, states), (rows, length))
    mask[0, :2], mask[1], labels[labels == -2] = False, False, -100
    return torch.randn(rows, length, states).masked_fill(~mask[..., None], torch.nan), labels, mask


@pytest.mark.parametrize("states", [1, 2, 9, 16, 17, 33, 64, 65, 128])
def test_every_size(both, states):
    head, (emissions, labels, mask) = LDCRFHead(states), drawn(states)
    torch.nn.init.normal_(head.transitions)
    torch.testing.assert_close(
        *both(with_gradients(), head, emissions, labels, mask), atol=1e-4, rtol=1e-4
    )
    torch.testing.assert_close(*both(LDCRFHead.decode, head, emissions, mask), atol=1e-4, rtol=1e-4)


@pytest.mark.parametrize("reduction", ["mean", "sum", "none", "token_mean"])
@pytest.mark.parametrize("through", ["eager", "operator"])
def test_reductions_with_constraints_and_hidden_states(both, reduction, through):
    loss = (
        LDCRFHead.loss if through == "eager" else torch.compile(LDCRFHead.loss, backend="aot_eager")
    )
    head = LDCRFHead(labels=BIO, states_per_label=[2, 1, 3])
    torch.testing.assert_close(
        *both(with_gradients(reduction, loss), head, *drawn(6)), atol=1e-5, rtol=1e-5
    )


@pytest.mark.parametrize("dtype", [torch.float16, torch.bfloat16])
def test_half_precision(both, dtype):
    head, (emissions, labels, mask) = LDCRFHead(3, 2).to(dtype), drawn(6)
    found, expected = both(with_gradients(), head, emissions.to(dtype), labels, mask)
    assert found[0].dtype == torch.float32
    torch.testing.assert_close(found[0], expected[0])
    torch.testing.assert_close(found, expected, atol=1e-2, rtol=1e-2)


@pytest.mark.parametrize(("scale", "moves"), [(30, 1), (1, 60), (10_000, 1), (10_000, 10_000)])
def test_scores_that_underflow_and_closed_states(both, scale, moves):
    head, (emissions, labels, mask) = LDCRFHead(labels=BIO, states_per_label=2), drawn(6, 5, 9)
    torch.nn.init.normal_(head.transitions, std=moves)
    emissions *= scale
    emissions[..., 1::2][torch.rand(5, 9, 3) < 0.3] = -torch.inf
    tolerance = {"atol": 1e-4 if max(scale, moves) < 100 else 1e-2, "rtol": 1e-4}
    torch.testing.assert_close(
        *both(with_gradients("none"), head, emissions, labels, mask), **tolerance
    )
    found, expected = both(lambda h, e, m: h.decode(e, m, "bhp"), head, emissions, mask)
    torch.testing.assert_close(found[:2], expected[:2], **tolerance)


def test_label_sets_other_types_and_strides(both):
    emissions, labels, mask = drawn(3)
    sets = (torch.rand(4, 6, 3) < 0.5).index_fill(2, torch.tensor(0), True)
    for inputs in [
        (sets, mask),
        (labels.int(), mask.long()),
        (labels.clamp(min=0).byte(), mask.float()),
    ]:
        torch.testing.assert_close(
            *both(with_gradients(), LDCRFHead(labels=BIO), emissions, *inputs)
        )
    time_major = [
        part.transpose(0, 1).contiguous() for part in (emissions, labels.clamp(min=0), mask)
    ]
    torch.testing.assert_close(*both(with_gradients(loss=CRF.forward), CRF(3), *time_major))
    found, expected = both(
        lambda crf, e, m: map(torch.tensor, crf.decode(e, m)), CRF(3), *time_major[::2]
    )
    torch.testing.assert_close(found, expected)


def test_the_drop_ins_second_derivative(both):
    def call(crf, emissions, labels, mask):
        emissions = emissions.nan_to_num().requires_grad_()
        (slope,) = torch.autograd.grad(crf(emissions, labels, mask), emissions, create_graph=True)
        return torch.autograd.grad(slope.square().sum(), [emissions, *crf.parameters()])

    torch.testing.assert_close(*both(call, CRF(3, True), *drawn(3)))


def test_more_rows_than_programs(both, monkeypatch):
    monkeypatch.setattr("torch_ldcrf.lattice.backends.cuda.on_chip._GRADIENT_PROGRAMS", 2)
    torch.testing.assert_close(*both(with_gradients("none"), LDCRFHead(3), *drawn(3, 7, 4)))


@pytest.mark.parametrize("states", [1, 2])
@pytest.mark.parametrize("decoder", [*DECODERS, "nbest"])
def test_every_decoder_with_allowed_labels_and_a_broken_row(both, decoder, states):
    head, (emissions, labels, mask) = (
        LDCRFHead(labels=BIO, states_per_label=states),
        drawn(3 * states),
    )
    emissions[2, mask[2].int().argmax(), 0] = torch.nan

    def call(head, emissions, mask, allowed):
        if decoder == "nbest":
            return head.nbest(emissions, mask, 3, allowed=allowed)
        return head.decode(emissions, mask, decoder, allowed=allowed)

    labels[2] = -1
    for allowed in (None, labels):
        found, expected = both(call, head, emissions, mask, allowed)
        torch.testing.assert_close(found, expected, equal_nan=True, atol=1e-4, rtol=1e-4)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda h, e, y: h.loss(e, y + 2), "row 0, position 1: label 3 is not in 0..2"),
        (lambda h, e, y: h.loss(e, y.flip(1)), "row 0, position 0: label 2 cannot start"),
        (lambda h, e, y: h.decode(e, allowed=y.flip(1)), "row 0: no labelling fits"),
        (lambda h, e, y: h.loss(e, y.float()), "integer labels"),
    ],
)
def test_errors_come_at_once_or_at_the_next_call(monkeypatch, call, message):
    monkeypatch.setenv("LDCRF_BACKEND", "cuda")
    head, emissions = LDCRFHead(labels=BIO).to(DEVICE), torch.randn(1, 3, 3, device=DEVICE)
    labels = torch.tensor([[0, 1, 2]], device=DEVICE)

    def and_another():
        call(head, emissions, labels)
        emissions.sum().item()
        head.loss(emissions, labels)

    with pytest.raises(LDCRFError, match=message):
        and_another()
    assert head.loss(emissions, labels).isfinite()
