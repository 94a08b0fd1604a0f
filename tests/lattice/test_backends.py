"""One contract for every backend. Without a GPU, Triton's interpreter runs the CUDA kernels."""

import math
from importlib.util import find_spec

import numpy as np
import pytest
import torch
from enumeration import cases, make_case, rows
from hypothesis import given, settings
from hypothesis import strategies as st

from torch_ldcrf.choices import BACKENDS
from torch_ldcrf.lattice import ops
from torch_ldcrf.lattice.backends import Sweep, reference
from torch_ldcrf.lattice.graph import StateGraph
from torch_ldcrf.lattice.host import logspace, passes, time_cuts
from torch_ldcrf.lattice.scores import Gold, Lattice, Scores

GPU = torch.cuda.is_available()
dtypes = st.sampled_from([torch.float32, torch.float64])


@pytest.fixture(params=[*BACKENDS, "cpu in pieces"])
def name(request, monkeypatch):
    """The last takes every batch for one of few, long sequences, and cuts it every two tokens."""
    if request.param == "cuda" and find_spec("triton") is None:
        pytest.skip("Triton is not installed")
    backend = request.param.split()[0]
    thresholds = [(time_cuts, "_LONG"), (time_cuts, "_VERY_LONG"), (passes, "_LONG_SWEEP")]
    if backend != request.param:
        for module, key in thresholds:
            monkeypatch.setattr(module, key, 1)
        monkeypatch.setattr(time_cuts, "PIECE", 2)
        monkeypatch.setattr(time_cuts, "_BATCH_PIECES", 2)
    monkeypatch.setenv("LDCRF_BACKEND", backend)
    return backend


def device_of(name):
    return "cuda" if GPU and name != "cpu" else "cpu"


def likely_gold(lattice, partial=False):
    labels = lattice.graph.tensor("state_label", lattice.device)[reference.viterbi(lattice)].int()
    if not partial:
        return Gold(labels)
    sets = torch.rand(len(labels), lattice.graph.num_labels, device=labels.device) < 0.5
    sets[torch.arange(len(labels)), labels] = True
    return Gold(labels.where(torch.rand(len(labels), device=labels.device) < 0.5, -1), sets)


def assert_agrees_with_reference(name, lattice, gold, tolerance):
    weights = torch.rand(lattice.size, device=lattice.device) - 0.3
    found = BACKENDS[name].log_mass(lattice, True, gold, weights)
    expected = reference.log_mass(lattice, True, gold, weights)
    torch.testing.assert_close(found, expected, atol=tolerance, rtol=tolerance)


@settings(max_examples=30)
@given(case=cases(), dtype=dtypes, partial=st.booleans())
def test_partition_likelihood_and_marginals_equal_enumeration(name, case, dtype, partial):
    lattice, truths = case.lattice(dtype, device_of(name)), case.listings()
    tolerance = 1e-5 if dtype == torch.float32 else 1e-10
    assert ops.log_mass(lattice).tolist() == pytest.approx([t.log_z for t in truths], abs=tolerance)

    gold = likely_gold(lattice, partial)
    allowed, losses = gold.allowed(len(case.counts)), ops.log_mass(lattice, True, gold)
    expected = np.zeros(allowed.shape)
    for truth, begin, loss in zip(truths, lattice.offsets, losses, strict=False):
        fitting = 0.0
        for labelling, probability in truth.labellings.items():
            cells = begin + np.arange(len(labelling)), np.array(labelling, int)
            expected[cells] += probability
            fitting += probability * bool(allowed.cpu().numpy()[cells].all())
        assert loss.item() == pytest.approx(-math.log(fitting), abs=tolerance)
    np.testing.assert_allclose(ops.label_marginals(lattice).cpu(), expected, atol=tolerance)


@settings(max_examples=20)
@given(case=cases(), dtype=dtypes, partial=st.booleans())
def test_gradients_and_tables_equal_the_reference(name, case, dtype, partial):
    lattice = case.lattice(dtype, device_of(name))
    assert_agrees_with_reference(name, lattice, likely_gold(lattice, partial), 1e-5)
    for kind in Sweep:
        torch.testing.assert_close(
            BACKENDS[name].sweep(lattice, kind), reference.sweep(lattice, kind)
        )


@settings(max_examples=20)
@given(case=cases(), dtype=dtypes)
def test_viterbi_finds_a_best_path(name, case, dtype):
    lattice = case.lattice(dtype, device_of(name))
    hidden = lattice.graph.state_hidden[BACKENDS[name].viterbi(lattice).cpu().numpy(), -1]
    for path, truth in zip(rows(hidden, lattice), case.listings(), strict=True):
        assert truth.paths[path] == pytest.approx(max(truth.paths.values()), rel=1e-5)


@pytest.mark.parametrize(("order", "local"), [(1, False), (1, True), (2, False), (2, True)])
def test_gradcheck(name, order, local):
    lattice = make_case(2, [2, 1], [3, 1, 0], order, local, "forbidden").lattice(
        device=device_of(name)
    )
    gold = likely_gold(lattice, partial=True)

    def loss(*scores):
        return ops.log_mass(Lattice(lattice.graph, Scores(*scores), lattice.offsets), True, gold)

    scores = [part.requires_grad_() for part in lattice.scores if part is not None]
    assert torch.autograd.gradcheck(loss, scores, fast_mode=name == "cuda")
    assert name != "cpu" or torch.autograd.gradgradcheck(loss, scores)


def test_edges_that_share_a_group_of_local_scores(name):
    lattice = make_case(0, [2, 2], [4, 2]).lattice(torch.float32, device_of(name))
    local = torch.randn(6, 3, device=lattice.device)
    groups = np.arange(16, dtype=np.int32) % 3
    grouped = Lattice(lattice.graph, lattice.scores._replace(local=local), lattice.offsets, groups)
    spread = lattice.with_scores(local=local[:, groups])
    torch.testing.assert_close(ops.log_mass(grouped), reference.log_partition(spread))
    assert_agrees_with_reference(name, grouped, likely_gold(grouped), 1e-5)


@pytest.mark.parametrize("scale", [8, 30, 10_000])
def test_large_scores(name, scale):
    lengths = [9, 4, 1] * (1 if name == "cuda" else 13)
    lattice = make_case(0, [2, 3, 1], lengths, scale=scale).lattice(torch.float32, device_of(name))
    labels = torch.randint(3, (sum(lengths),), dtype=torch.int32, device=lattice.device)
    assert_agrees_with_reference(name, lattice, Gold(labels), 1e-4 if scale < 100 else 5e-3)


def test_a_path_that_underflows_early_and_wins_late(name):
    """State 1 is entered only at the start, trails by 200 there, and then gains 15 a token."""
    emissions = torch.tensor([[0.0, -200.0]] + [[0.0, 15.0]] * 20)
    transitions = torch.tensor([0, -torch.inf, -torch.inf, 0])
    scores = Scores(*(s.to(device_of(name)) for s in (emissions, transitions, *torch.zeros(2, 2))))
    lattice = Lattice(StateGraph.build([1, 1]), scores, np.array([0, 21]))
    assert ops.log_mass(lattice).item() == pytest.approx(100)


def test_more_states_than_one_tile(name):
    lattice = make_case(0, [23, 24, 23], [3, 2]).lattice(torch.float32, device_of(name))
    assert_agrees_with_reference(name, lattice, likely_gold(lattice), 1e-4)
    backend = BACKENDS[name]
    assert torch.equal(backend.viterbi(lattice), reference.viterbi(lattice))
    torch.testing.assert_close(
        backend.sweep(lattice, Sweep.BEST_LABELS), reference.sweep(lattice, Sweep.BEST_LABELS)
    )


def test_100_000_tokens():
    lattice = make_case(0, [2, 1], [100_000]).lattice(torch.float32)
    backend, weights = BACKENDS["cpu"], torch.ones(1)
    found, counts = backend.log_mass(lattice, True, None, weights)
    with torch.no_grad():
        assert found.item() == pytest.approx(reference.log_partition(lattice).item(), rel=1e-7)
    wide = lattice.with_scores(emissions=lattice.scores.emissions.double())
    exact = backend.log_mass(wide, True, None, weights)[1]
    torch.testing.assert_close(counts, exact, atol=1e-4, rtol=1e-4, check_dtype=False)


@pytest.mark.parametrize("counts", [[1] * 13, [3] * 13, [4] * 4])
@pytest.mark.parametrize("partial", [False, True])
def test_few_long_sequences_are_cut_and_lose_nothing(counts, partial, monkeypatch, two_threads):
    graph, lengths = StateGraph.build(counts), [1500, 0, 3, 700]
    sizes = [(sum(lengths), graph.num_states), graph.num_edges, *[graph.num_states] * 2]
    scores = Scores(*(3 * torch.randn(size) for size in sizes))
    lattice = Lattice(graph, scores, np.cumsum([0, *lengths]))
    gold, weights, backend = likely_gold(lattice, partial), torch.rand(4), BACKENDS["cpu"]
    wide = Lattice(graph, Scores(*(part.double() for part in scores[:4])), lattice.offsets)
    expected = reference.log_mass(wide, True, gold, weights.double())

    monkeypatch.setattr(logspace, "add_log_mass", None)  # The slow way must not be needed.
    assert time_cuts.pays(graph, backend.score_arrays(lattice))
    found = backend.log_mass(lattice, True, gold, weights)
    torch.testing.assert_close(found, expected, atol=1e-4, rtol=1e-4, check_dtype=False)
    for kind in Sweep:
        torch.testing.assert_close(backend.sweep(lattice, kind), reference.sweep(wide, kind))


def test_a_nan_in_a_long_sequence_spoils_that_sequence_alone():
    lattice = make_case(0, [2, 1], [900, 800]).lattice(torch.float32)
    clean = ops.log_mass(lattice)
    lattice.scores.emissions[400, 1] = torch.nan
    spoiled = ops.log_mass(lattice)
    assert spoiled[0].isnan()
    assert spoiled[1].item() == pytest.approx(clean[1].item())


def test_many_bundles_on_two_threads_repeat_exactly(two_threads):
    lengths = np.random.default_rng(0).integers(0, 30, 300).tolist()
    lattice = make_case(0, [3, 3, 3], lengths).lattice(torch.float32)
    gold, weights, backend = likely_gold(lattice), torch.rand(300), BACKENDS["cpu"]
    assert_agrees_with_reference("cpu", lattice, gold, 1e-4)
    first, second = (backend.log_mass(lattice, True, gold, weights) for _ in range(2))
    torch.testing.assert_close(first, second, atol=0, rtol=0)


@given(case=cases())
def test_entropy_equals_enumeration(case):
    expected = [-sum(p * math.log(p) for p in t.paths.values()) for t in case.listings()]
    assert reference.entropy(case.lattice()).tolist() == pytest.approx(expected, abs=1e-9)


@pytest.mark.parametrize("order", [1, 2])
def test_samples_follow_the_distribution(order):
    case = make_case(5, [2, 1], [3, 1, 0], order, kind="forbidden")
    lattice = case.lattice()
    hidden = lattice.graph.state_hidden[reference.sample_states(lattice, 3000, None), -1]
    samples = [rows(sample, lattice) for sample in hidden]
    for row, truth in enumerate(case.listings()):
        drawn = [sample[row] for sample in samples]
        assert set(drawn) <= set(truth.paths)
        for path, probability in truth.paths.items():
            assert drawn.count(path) / 3000 == pytest.approx(probability, abs=0.03)
