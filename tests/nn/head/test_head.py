import itertools
import math

import pytest
import torch

from torch_ldcrf import LDCRFError, LDCRFHead
from torch_ldcrf.choices import DECODERS

BIO = ["O", "B-X", "I-X"]
MASK = torch.tensor([[1, 0, 1, 1, 0], [0, 0, 1, 1, 1], [0, 0, 0, 0, 0], [1, 1, 1, 1, 1]]).bool()


def brute_force(head, emissions, local=None):
    """P of every labelling of one unconstrained row."""
    owner = [y for y, count in enumerate(head.states_per_label) for _ in range(count)]
    mass = {}
    for path in itertools.product(range(head.num_states), repeat=len(emissions)):
        score = head.start_transitions[path[0]] + head.end_transitions[path[-1]]
        score = score + sum(emissions[t, s] for t, s in enumerate(path))
        for t, (a, b) in enumerate(itertools.pairwise(path), 1):
            score = score + head.transitions[a, b] + (0 if local is None else local[t, a, b])
        labelling = tuple(owner[s] for s in path)
        mass[labelling] = mass.get(labelling, 0) + math.exp(score.item())
    return {labelling: value / sum(mass.values()) for labelling, value in mass.items()}


@pytest.mark.parametrize("with_local", [False, True])
def test_loss_decoding_and_nbest_equal_enumeration(with_local):
    head, emissions = LDCRFHead(2, [2, 1]), torch.randn(1, 4, 3)
    local = torch.randn(1, 4, 3, 3) if with_local else None
    truth = brute_force(head, emissions[0], None if local is None else local[0])
    loss = head.loss(emissions, torch.tensor([[0, 1, 1, 0]]), transitions=local)
    assert math.exp(-loss.item()) == pytest.approx(truth[0, 1, 1, 0], rel=1e-4)
    ranked = head.nbest(emissions, n=18, transitions=local)
    assert list(map(tuple, ranked.labels[0, :16].tolist())) == sorted(truth, key=truth.get)[::-1]
    assert ranked.log_prob[0, 16:].isinf().all()
    assert (ranked.labels[0, 16:] == -100).all()
    assert torch.equal(head.decode(emissions, transitions=local).labels, ranked.labels[:, 0])


@pytest.mark.parametrize("decoder", list(DECODERS))
def test_any_mask_equals_the_compacted_sequence(decoder):
    head, emissions = LDCRFHead(labels=BIO, states_per_label=2), torch.randn(4, 5, 6)
    emissions[~MASK] = torch.nan
    best = head.decode(emissions, MASK, decoder)
    assert (best.labels[~MASK] == -100).all()
    losses = head.loss(emissions, best.labels.clamp(min=0), MASK, "none")
    torch.testing.assert_close(losses, -best.log_prob, atol=1e-5, rtol=1e-5)
    torch.testing.assert_close(losses, head.loss(emissions, best.labels, reduction="none"))
    assert losses[2] == 0
    for row in (0, 1, 3):
        alone = head.decode(emissions[row, MASK[row]][None], decoder=decoder)
        assert alone.labels[0].tolist() == best.labels[row, MASK[row]].tolist()
        assert alone.log_prob.item() == pytest.approx(best.log_prob[row].item(), abs=1e-5)


def test_chain_results_come_back_at_the_original_positions():
    head, emissions = LDCRFHead(3, 2), torch.randn(4, 5, 6)
    chain = head(emissions, MASK)
    torch.testing.assert_close(chain.marginals.sum(-1), MASK.float())
    torch.testing.assert_close(
        chain.marginals[0, MASK[0]], head(emissions[:1, MASK[0]]).marginals[0]
    )
    samples = chain.sample((7,))
    assert torch.equal(samples != -100, MASK.expand(7, -1, -1))
    assert chain.log_partition[2] == chain.entropy()[2] == 0


def test_partial_labels_sum_over_what_is_allowed():
    head, emissions = LDCRFHead(3, [1, 2, 1]), torch.randn(1, 3, 4)
    truth = brute_force(head, emissions[0])
    unknown = head.loss(emissions, torch.tensor([[2, -1, 0]]))
    assert math.exp(-unknown.item()) == pytest.approx(
        sum(truth[2, y, 0] for y in range(3)), rel=1e-4
    )
    sets = torch.tensor([[[0, 0, 1], [1, 1, 0], [1, 0, 0]]]).bool()
    assert math.exp(-head.loss(emissions, sets).item()) == pytest.approx(
        truth[2, 0, 0] + truth[2, 1, 0], rel=1e-4
    )
    best = head.decode(emissions, allowed=sets).labels[0].tolist()
    assert tuple(best) == max([(2, 0, 0), (2, 1, 0)], key=truth.get)


@pytest.mark.parametrize(
    ("labels", "scheme", "bad", "position"),
    [
        (BIO, "auto", [0, 2], 1),
        (BIO, "IOB1", [1, 2], 0),
        (["O", "B-X", "I-X", "E-X", "S-X"], "auto", [0, 1], 1),
        (["O", "B-X", "I-X", "L-X", "U-X"], "auto", [3, 0], 0),
        (["B", "M", "E", "S"], "auto", [0, 3], 1),
        (["a", "b"], [[True, False], [True, True]], [0, 1], 1),
    ],
)
def test_a_forbidden_gold_path_is_named_and_never_decoded(labels, scheme, bad, position):
    head, bad = LDCRFHead(labels=labels, constraints=scheme), torch.tensor([bad])
    emissions = 9.0 * torch.nn.functional.one_hot(bad, len(labels))
    best = head.decode(emissions).labels
    assert not torch.equal(best, bad)
    with pytest.raises(LDCRFError, match=f"row 1, position {position}"):
        head.loss(emissions.expand(2, -1, -1), torch.cat([best, bad]))


@pytest.mark.parametrize("reduction", ["mean", "none", "token_mean"])
def test_gradcheck(reduction):
    head, labels = LDCRFHead(2, 2).double(), torch.randint(-1, 2, (4, 5))
    scores = [
        torch.randn(4, 5, *shape, dtype=torch.float64, requires_grad=True)
        for shape in [(4,), (4, 4)]
    ]
    assert torch.autograd.gradcheck(
        lambda e, t, *_: head.loss(e, labels, MASK, reduction, transitions=t),
        [*scores, *head.parameters()],
        fast_mode=True,
    )


def test_marginals_are_differentiable():
    head, emissions = LDCRFHead(labels=BIO).double(), torch.randn(4, 5, 3).double().requires_grad_()
    assert torch.autograd.gradcheck(lambda e: head(e, MASK).marginals, [emissions], fast_mode=True)


@pytest.mark.parametrize("dtype", [torch.float16, torch.bfloat16])
def test_half_precision_and_strided_input(dtype):
    head, labels = LDCRFHead(3, 2), torch.randint(3, (2, 300))
    emissions = torch.randn(300, 2, 6).to(dtype).transpose(0, 1).requires_grad_()
    before = emissions.detach().clone()
    with torch.autocast("cpu", dtype):
        loss = head.loss(emissions, labels)
        best = head.decode(emissions)
    loss.backward()
    torch.testing.assert_close(loss, head.loss(before.float().contiguous(), labels))
    assert torch.equal(best.labels, head.decode(before.float()).labels)
    assert emissions.grad.dtype == dtype
    assert torch.equal(emissions, before)


@pytest.mark.parametrize("decoder", list(DECODERS))
def test_nan_scores_give_valid_labels_and_no_proof(decoder):
    head, emissions = LDCRFHead(labels=BIO, states_per_label=2), torch.randn(3, 8, 6)
    emissions[0, 3, 1], emissions[1] = torch.nan, torch.nan
    best = head.decode(emissions, decoder=decoder)
    assert not best.proven[:2].any()
    assert head.loss(torch.zeros(3, 8, 6), best.labels).isfinite()


def test_chunks_have_their_exact_confidence():
    head, emissions = LDCRFHead(labels=BIO, states_per_label=2), torch.randn(1, 4, 6)
    ((chunk,),) = head.chunks(emissions, torch.tensor([[0, -100, 1, 2]]))
    either = torch.tensor([[-1, -100, 1, 2]])
    assert chunk == (
        2,
        4,
        "X",
        pytest.approx(head(emissions).log_prob(either).exp().item(), rel=1e-4),
    )


def test_backward_keeps_memory_linear_in_the_states():
    head, saved = LDCRFHead(40), []
    with torch.autograd.graph.saved_tensors_hooks(
        lambda t: saved.append(t.numel()) or t, lambda t: t
    ):
        head.loss(torch.randn(8, 50, 40, requires_grad=True), torch.randint(40, (8, 50)))
    assert 0 < sum(saved) < 2 * 8 * 50 * 40


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda h: h.loss(torch.zeros(1, 2, 3), torch.zeros(1, 2).long()), "num_states"),
        (lambda h: h.loss(torch.zeros(1, 2, 6), torch.tensor([[0, 3]])), "position 1: label 3"),
        (lambda h: h.decode(torch.zeros(1, 2, 6), decoder="exakt"), "Did you mean 'exact'"),
        (lambda h: h.decode(torch.zeros(1, 2, 6), torch.ones(2, 1)), "mask"),
    ],
)
def test_bad_arguments(call, message):
    with pytest.raises(LDCRFError, match=message):
        call(LDCRFHead(3, 2))


@pytest.mark.parametrize("decoder", list(DECODERS))
def test_given_ends_replace_the_schemes(decoder):
    names, anywhere = ["O", "B-X", "I-X", "E-X", "S-X"], [True] * 5
    window = torch.tensor([[2, 3, 0, 1, 2]])
    emissions = 20.0 * torch.nn.functional.one_hot(window, 5)
    head = LDCRFHead(labels=names, allowed_start=anywhere, allowed_end=torch.tensor(anywhere))
    expected = [[1, 3, 0, 1, 3]] if decoder == "span" else window.tolist()  # whole chunks
    assert head.decode(emissions, decoder=decoder).labels.tolist() == expected
    assert head.loss(emissions, window) < 0.01
    assert head(emissions).log_prob(torch.tensor([[0, 2, 3, 0, 0]])) == -torch.inf
    narrow = LDCRFHead(labels=names, allowed_start=[True, False, False, False, False])
    assert narrow.decode(emissions, decoder=decoder).labels[0, 0] == 0


@pytest.mark.parametrize(
    "labels",
    [
        {2: "I-X", 0: "O", 1: "B-X"},
        {"2": "I-X", "0": "O", "1": "B-X"},
        {"I-X": 2, "O": 0, "B-X": 1},
        {"O": 0, "B-X": 1, "I-X": 2}.keys(),
        ("O", "B-X", "I-X"),
    ],
    ids=str,
)
def test_labels_are_taken_in_order_of_id(labels):
    assert LDCRFHead(labels=labels).labels == ["O", "B-X", "I-X"]


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"labels": {1: "O", 2: "B-X"}}, "ids 0 to 1"),
        ({"labels": {"O": 0, "B-X": 0}}, "ids 0 to 1"),
        ({"labels": {"O", "B-X"}}, "in order of id"),
        ({"labels": [0, 1]}, "num_labels"),
        ({"num_labels": ["O", "B-X"]}, r"labels=\[...\]"),
        ({"num_labels": 2, "states_per_label": {"O": 2}}, "a list of 2"),
        ({"num_labels": 2, "allowed_start": ["O", "B-X"]}, "allowed_start as booleans"),
    ],
    ids=["gap", "twice", "set", "numbers", "names first", "dict of states", "names as flags"],
)
def test_arguments_that_could_be_misread_are_refused(arguments, message):
    with pytest.raises(LDCRFError, match=message):
        LDCRFHead(**arguments)


@pytest.mark.parametrize("extras", [["X", "[CLS]", "[SEP]"], ["<pad>", "<s>", "</s>"], [*"PQRT"]])
def test_extra_labels_never_switch_the_rules_off_in_silence(extras, caplog):
    labels, emissions = ["O", "B-ORG", "I-ORG", *extras], 50 * torch.eye(3 + len(extras))[[0, 2]]
    LDCRFHead(labels=labels)
    assert "constraints='BIO'" in caplog.text
    told = LDCRFHead(labels=labels, constraints="BIO")
    assert told.decode(emissions[None]).labels.tolist() != [[0, 2]]
