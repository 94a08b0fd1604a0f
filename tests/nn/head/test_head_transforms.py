"""The head under ``torch.func``, export, tracing, compiling and deterministic algorithms."""

import io

import pytest
import torch
from torch.export import Dim

from torch_ldcrf import LDCRFError, LDCRFHead
from torch_ldcrf.choices import DECODERS
from torch_ldcrf.compat.torchcrf import CRF

pytestmark = pytest.mark.filterwarnings(
    "ignore::DeprecationWarning", "ignore::torch.jit.TracerWarning"
)

DIFFERENTIABLE = {
    **{
        reduction: lambda h, e, y, m, t, reduction=reduction: h.loss(e, y, m, reduction)
        for reduction in ("mean", "sum", "none", "token_mean")
    },
    "transitions": lambda h, e, y, m, t: h.loss(e, y, m, transitions=t),
    "label sets": lambda h, e, y, m, t: h.loss(e, y[..., None] >= torch.arange(3) * 2 - 100, m),
    "log_partition": lambda h, e, y, m, t: h(e, m, transitions=t).log_partition,
    "log_prob": lambda h, e, y, m, t: h(e, m).log_prob(y),
    "marginals": lambda h, e, y, m, t: h(e, m, transitions=t).marginals,
    "restricted": lambda h, e, y, m, t: h(e).restrict(y).state_marginals,
    "entropy": lambda h, e, y, m, t: h(e, m, transitions=t).entropy(),
}
DECODING = {
    **{name: lambda h, e, y, m, t, name=name: tuple(h.decode(e, m, name)) for name in DECODERS},
    "allowed": lambda h, e, y, m, t: tuple(h.decode(e, m, allowed=y, transitions=t, max_steps=999)),
    "nbest": lambda h, e, y, m, t: tuple(h.nbest(e, m, 3)),
}


class Model(torch.nn.Module):
    def __init__(self, use, head=None):
        super().__init__()
        self.use, self.head = use, head or LDCRFHead(3, [2, 1, 2], labels=["O", "B-X", "I-X"])

    def forward(self, emissions, labels, mask, transitions):
        return self.use(self.head, emissions, labels, mask, transitions)


def drawn(rows=4, length=5):
    """With holes, an empty row, and unknown and ignored labels."""
    mask, labels = torch.rand(rows, length) < 0.8, torch.randint(-2, 2, (rows, length))
    mask[1], labels[labels == -2] = False, -100
    return torch.randn(rows, length, 5), labels, mask, torch.randn(rows, length, 5, 5)


def gradients(model, emissions, *rest):
    leaves = [emissions.clone().requires_grad_(), *model.parameters()]
    return torch.autograd.grad(model(leaves[0], *rest).sin().sum(), leaves)


@pytest.mark.parametrize("use", DIFFERENTIABLE)
def test_func_grad_and_deterministic_mode_match_autograd(use):
    model, batch = Model(DIFFERENTIABLE[use]), drawn()

    def value(emissions, parameters):
        return torch.func.functional_call(model, parameters, (emissions, *batch[1:])).sin().sum()

    by_score, by_name = torch.func.grad(value, (0, 1))(batch[0], dict(model.named_parameters()))
    torch.use_deterministic_algorithms(True)
    try:
        repeatable = gradients(model, *batch)
    finally:
        torch.use_deterministic_algorithms(False)
    expected = gradients(model, *batch)
    torch.testing.assert_close(
        [(by_score, *by_name.values()), repeatable], [expected] * 2, atol=1e-4, rtol=0
    )


def test_vmap_gives_gradients_and_labels_per_row():
    model, batch = Model(DIFFERENTIABLE["sum"]), drawn()
    rows = [part[:, None] for part in batch]
    emissions = batch[0].clone().requires_grad_()
    (expected,) = torch.autograd.grad(model(emissions, *batch[1:]), emissions)
    torch.testing.assert_close(torch.func.vmap(torch.func.grad(model))(*rows)[:, 0], expected)
    decoder = Model(DECODING["exact"], model.head)
    torch.testing.assert_close(torch.func.vmap(decoder)(*rows)[0][:, 0], decoder(*batch)[0])


def test_func_has_second_derivatives_and_still_names_bad_labels():
    head, emissions, labels = Model(None).head, torch.randn(1, 3, 5), torch.tensor([[0, 1, 2]])
    torch.testing.assert_close(
        torch.func.hessian(head.loss)(emissions, labels),
        torch.autograd.functional.hessian(lambda e: -head(e).log_prob(labels).sum(), emissions),
    )
    with pytest.raises(LDCRFError, match="row 0, position 0: label 2 cannot start"):
        torch.func.grad(head.loss)(emissions, labels.flip(1))


@pytest.mark.parametrize("use", [*DIFFERENTIABLE, *DECODING])
def test_an_exported_program_takes_new_data(use):
    model, other = Model((DIFFERENTIABLE | DECODING)[use]), drawn()
    program = torch.export.export(model, drawn()).module()
    torch.testing.assert_close(program(*other), model(*other), atol=1e-4, rtol=0)


@pytest.mark.parametrize("strict", [False, True])
def test_loss_and_decoding_export_for_any_size_and_can_be_saved(strict):
    model = Model(lambda *batch: (DIFFERENTIABLE["transitions"](*batch), *DECODING["span"](*batch)))
    axes = {0: Dim("rows"), 1: Dim("length")}
    exported = torch.export.export(model, drawn(), dynamic_shapes=[axes] * 4, strict=strict)
    torch.export.save(exported, file := io.BytesIO())
    other, program = drawn(7, 11), torch.export.load(io.BytesIO(file.getvalue())).module()
    torch.testing.assert_close(program(*other), model(*other))


def test_a_traced_loss_takes_new_data():
    model, other = Model(DIFFERENTIABLE["transitions"]), drawn(7, 11)
    torch.testing.assert_close(
        gradients(torch.jit.trace(model, drawn()), *other), gradients(model, *other)
    )


def test_what_cannot_be_recorded_names_the_way_that_can():
    lists = Model(lambda h, e, y, m, t: h.decode(e, m), CRF(5, True))
    gain = Model(lambda h, e, y, m, t: h.decode(e, m, "mbr", gain=max))
    for record, way in [
        (lambda: torch.jit.script(LDCRFHead(3)), "torch.export"),
        (lambda: torch.jit.script(torch.nn.Sequential(CRF(3))), "torch.export"),
        (lambda: torch.jit.trace(Model(DECODING["exact"]), drawn()), "torch.export"),
        (lambda: torch.jit.trace(lists, drawn()), "LDCRFHead.decode"),
        (lambda: torch.export.export(lists, drawn()), "LDCRFHead.decode"),
        (lambda: torch.export.export(gain, drawn()), "nbest"),
    ]:
        with pytest.raises(LDCRFError, match=way):
            record()


def test_the_default_backend_compiles_loss_and_decoding_as_one_graph():
    def both(head, emissions, *rest):
        scores = 2 * emissions
        return head.loss(scores, *rest[:2]) + head.decode(scores, rest[1]).labels.sum() / 1000

    model, batch = Model(both), drawn()
    compiled = torch.compile(model, fullgraph=True)
    torch.testing.assert_close(gradients(compiled, *batch), gradients(model, *batch))


@pytest.mark.parametrize("use", ["marginals", "log_prob", "lists"])
def test_the_rest_runs_inside_a_compiled_model(use):
    lists = Model(lambda h, e, y, m, t: h.decode(e + 1, m), CRF(5, True))
    model, batch = lists if use == "lists" else Model(DIFFERENTIABLE[use]), drawn()
    torch.testing.assert_close(torch.compile(model, backend="eager")(*batch), model(*batch))
