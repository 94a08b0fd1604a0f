import itertools
import math
from collections import defaultdict

import numpy as np
import pytest
import torch
from enumeration import cases, chunks_of, make_case, rows
from hypothesis import given
from hypothesis import strategies as st

from torch_ldcrf import LDCRFError
from torch_ldcrf.choices import DECODERS
from torch_ldcrf.data.schemes import TagScheme
from torch_ldcrf.decoding import decode, exact, frontier, nbest
from torch_ldcrf.decoding.problem import Options, Problem
from torch_ldcrf.decoding.span import chunk_posteriors
from torch_ldcrf.lattice.device import for_decoding

BIO = TagScheme(["O", "B-X", "I-X"], "BIO")
BIOES = TagScheme(["O", "B-X", "I-X", "E-X", "S-X"], "BIOES")
TWO_TYPES = TagScheme(["O", "B-X", "I-X", "B-Y", "I-Y"], "BIO")
SCHEMES = [(BIO, [1, 2, 2]), (BIOES, [1, 2, 1, 1, 1]), (TWO_TYPES, [1, 1, 2, 1, 1])]
PLAIN = [name for name in DECODERS if name != "span"]
dtypes = st.sampled_from([torch.float32, torch.float64])


def solve(case, decoder, chunking=None, dtype=torch.float64, allowed=None, **options):
    lattice, allowed = case.lattice(dtype), None if allowed is None else allowed.numpy()
    answers = decode(Problem(for_decoding(lattice), Options(**options), chunking), decoder, allowed)
    return list(zip(rows(answers.labels, lattice), answers.log_prob, answers.proven, strict=True))


def close(value):
    return pytest.approx(value, rel=1e-4, abs=1e-12)


@pytest.mark.parametrize("decoder", PLAIN)
@given(case=cases(), dtype=dtypes, steps=st.sampled_from([1, 2, 5, None]))
def test_probability_is_true_and_proofs_are_right(decoder, case, dtype, steps):
    answers = solve(case, decoder, dtype=dtype, max_steps=steps)
    for (labels, log_prob, proven), truth in zip(answers, case.listings(), strict=True):
        assert math.exp(log_prob) == close(truth.labellings[labels])
        assert not proven or truth.labellings[labels] == close(max(truth.labellings.values()))


@pytest.mark.parametrize("decoder", ["exact", "blp", "ldi"])
@given(case=cases())
def test_searches_find_and_prove_the_best(decoder, case):
    answers = solve(case, decoder, max_steps=10_000)
    for (labels, _, proven), truth in zip(answers, case.listings(), strict=True):
        assert proven
        assert truth.labellings[labels] == close(max(truth.labellings.values()))


@pytest.mark.parametrize("shortest", [1, 3])
@given(case=cases(), dtype=dtypes)
def test_the_search_for_long_sequences_equals_enumeration(shortest, case, dtype, monkeypatch):
    monkeypatch.setattr(exact, "LONG", shortest)
    answers = solve(case, "exact", dtype=dtype)
    for (labels, log_prob, proven), truth in zip(answers, case.listings(), strict=True):
        assert proven
        assert math.exp(log_prob) == close(truth.labellings[labels])
        assert truth.labellings[labels] == close(max(truth.labellings.values()))


@pytest.mark.parametrize("scale", [0.3, 3])
def test_that_search_agrees_with_a_star_and_hands_over_to_it(scale, monkeypatch):
    case = make_case(0, [3, 1, 2], [1200, 1000], scale=scale)
    by_a_star = solve(case, "exact", max_steps=10**6)
    assert [proven for _, _, proven in by_a_star] == [True, True]
    with monkeypatch.context() as patch:
        patch.setattr(exact, "search", None)
        assert solve(case, "exact") == [(y, close(p), True) for y, p, _ in by_a_star]
    monkeypatch.setattr(frontier, "_MOST_LINKS", 500)
    assert [y for y, _, _ in solve(case, "exact")] == [y for y, _, _ in by_a_star]


def test_that_search_claims_no_proof_when_prefixes_do_not_fit(monkeypatch):
    case = make_case(0, [3, 3], [1000])
    ((_, best, _),) = solve(case, "exact")
    monkeypatch.setattr(frontier, "WIDTH", 1)
    ((_, log_prob, proven),) = solve(case, "exact")
    assert not proven
    assert solve(case, "bhp")[0][1] <= log_prob < best


def test_exact_on_a_batch_large_enough_for_its_shortcut():
    case = make_case(1, [2, 2], [1, 2, 3, 4, 0] * 8)
    for (labels, _, proven), truth in zip(solve(case, "exact"), case.listings(), strict=True):
        assert proven
        assert labels == max(truth.labellings, key=truth.labellings.get)


@given(case=cases(), dtype=dtypes)
def test_bhp_spells_a_best_hidden_path(case, dtype):
    for (labels, _, _), truth in zip(solve(case, "bhp", dtype=dtype), case.listings(), strict=True):
        spelled = [
            p for path, p in truth.paths.items() if labels == tuple(case.label_of[s] for s in path)
        ]
        assert max(spelled) == close(max(truth.paths.values()))


@given(case=cases())
def test_bmp_is_the_possible_labelling_with_most_expected_correct_labels(case):
    for (labels, _, _), truth in zip(solve(case, "bmp"), case.listings(), strict=True):
        marginals = defaultdict(float)
        for labelling, probability in truth.labellings.items():
            for item in enumerate(labelling):
                marginals[item] += probability
        correct = {y: sum(marginals[item] for item in enumerate(y)) for y in truth.labellings}
        assert correct[labels] == close(max(correct.values()))


@pytest.mark.parametrize("decoder", ["blp", "ldi"])
@pytest.mark.parametrize("steps", [1, 2, 4, 9])
def test_capped_searches_use_exactly_the_best_hidden_paths(decoder, steps):
    case = make_case(steps, [2, 3], [4] * 12, scale=0.6)
    for (labels, _, _), truth in zip(
        solve(case, decoder, max_steps=steps), case.listings(), strict=True
    ):
        mass = defaultdict(float)
        for path in sorted(truth.paths, key=truth.paths.get, reverse=True)[:steps]:
            labelling = tuple(case.label_of[state] for state in path)
            mass[labelling] += truth.paths[path]
        assert labels == max(mass, key=mass.get if decoder == "blp" else truth.labellings.get)


def test_relaxed_ldi_stops_early_without_claiming_proof():
    case = make_case(0, [2, 3], [4] * 20, scale=0.4)
    relaxed, strict = solve(case, "ldi", alpha=0.0), solve(case, "ldi", max_steps=10_000)
    assert [row[0] for row in relaxed] == [row[0] for row in solve(case, "bhp")]
    assert sum(row[2] for row in relaxed) < sum(row[2] for row in strict) == 20


@given(case=cases(), n=st.sampled_from([1, 2, 7, 200]))
def test_nbest_lists_distinct_labellings_in_order(case, n):
    lattice = case.lattice()
    answers = nbest(Problem(for_decoding(lattice), Options(), None), n)
    for row, truth in enumerate(case.listings()):
        expected = sorted(truth.labellings.values(), reverse=True)[:n]
        found = [rows(labels, lattice)[row] for labels in answers.labels[: len(expected)]]
        assert len(set(found)) == len(expected) == answers.proven[row].sum()
        assert [truth.labellings[labels] for labels in found] == close(expected)
        assert np.exp(answers.log_prob[row]).tolist() == close(expected + [0] * (n - len(expected)))


@given(case=cases(), seed=st.integers(0, 99))
def test_limited_labels_give_the_best_that_fits(case, seed):
    lattice = case.lattice()
    allowed = np.random.default_rng(seed).random((lattice.offsets[-1], len(case.counts))) < 0.6
    allowed[:, 0] = True
    answers = solve(case, "exact", allowed=torch.from_numpy(allowed))
    for (labels, log_prob, _), truth, begin in zip(
        answers, case.listings(), lattice.offsets, strict=False
    ):
        fits = {
            y: p for y, p in truth.labellings.items()
            if all(allowed[begin + t, label] for t, label in enumerate(y))
        }  # fmt: skip
        assert fits[labels] == close(max(fits.values()))
        assert math.exp(log_prob) == close(fits[labels])


def test_limits_that_nothing_fits_are_an_error():
    case = make_case(0, [1, 1, 1], [1], rules=BIO.rules())
    with pytest.raises(LDCRFError, match="row 0: no labelling fits"):
        solve(case, "exact", allowed=torch.tensor([[False, False, True]]))


def named_chunks(labelling, scheme):
    return chunks_of([scheme.labels[label] for label in labelling])


def posteriors(truth, scheme):
    mass = defaultdict(float)
    for labelling, probability in truth.labellings.items():
        for chunk in named_chunks(labelling, scheme):
            mass[chunk] += probability
    return mass


@pytest.mark.parametrize(("scheme", "counts"), SCHEMES)
@given(data=st.data(), constrained=st.booleans())
def test_chunk_confidences(scheme, counts, data, constrained):
    case = data.draw(cases(counts, scheme.rules() if constrained else None))
    lattice = case.lattice()
    labels = np.random.default_rng(0).integers(len(counts), size=lattice.offsets[-1])
    expected = [
        posteriors(truth, scheme)[chunk]
        for labelling, truth in zip(rows(labels, lattice), case.listings(), strict=True)
        for chunk in named_chunks(labelling, scheme)
    ]
    assert chunk_posteriors(for_decoding(lattice), scheme, labels)[1].tolist() == close(expected)


@pytest.mark.parametrize(("scheme", "counts"), SCHEMES)
@given(data=st.data(), threshold=st.sampled_from([0.05, 0.21, 0.5]))
def test_span_takes_the_best_chunks_above_the_threshold(scheme, counts, data, threshold):
    case = data.draw(cases(counts, scheme.rules()))
    answers = solve(case, "span", scheme, threshold=threshold)
    for (labels, log_prob, _), truth in zip(answers, case.listings(), strict=True):
        mass = posteriors(truth, scheme)
        gain = {
            y: sum(mass[c] - threshold for c in named_chunks(y, scheme)) for y in truth.labellings
        }
        assert math.exp(log_prob) == close(truth.labellings[labels])
        if np.isfinite(np.concatenate(case.emissions)).all():
            assert gain[labels] == pytest.approx(max(gain.values()), abs=1e-9)


@given(case=cases([1, 2, 2], BIO.rules()), custom=st.booleans())
def test_mbr_maximises_expected_gain(case, custom):
    def f1(guess, truth):
        a, b = set(named_chunks(guess, BIO)), set(named_chunks(truth, BIO))
        return 2 * len(a & b) / (len(a) + len(b)) if a or b else 1.0

    def recall_of_b(guess, truth):
        return sum((g == t == 1) - 0.1 * (g == 1) for g, t in zip(guess, truth, strict=True))

    gain = recall_of_b if custom else f1
    answers = solve(case, "mbr", BIO, candidates=100, gain=gain if custom else None)
    for (labels, _, _), truth in zip(answers, case.listings(), strict=True):
        expected = {
            y: sum(p * gain(y, t) for t, p in truth.labellings.items()) for y in truth.labellings
        }
        assert expected[labels] == pytest.approx(max(expected.values()), abs=1e-9)


def test_exact_proves_a_long_improbable_labelling():
    case = make_case(0, [4] * 5, [1000], scale=1.0)
    ((_, log_prob, proven),), ((_, viterbi, _),) = solve(case, "exact"), solve(case, "bhp")
    assert proven
    assert viterbi < log_prob < -300


@pytest.mark.parametrize("seed", range(10))
def test_exact_at_its_bound_is_no_worse_than_viterbi(seed):
    case = make_case(seed, [3] * 3, [30], scale=1.0 + seed / 3)
    ((_, log_prob, proven),) = solve(case, "exact", max_steps=5)
    assert not proven
    assert log_prob >= solve(case, "bhp")[0][1] - 1e-9


@pytest.mark.parametrize("decoder", list(DECODERS))
def test_every_decoder_returns_on_nearly_equal_scores(decoder):
    names = ["O", "B-last", *(f"{p}-{k}" for k, p in itertools.product(range(9), "BI"))]
    case = make_case(0, [8] * 20, [1], scale=1e-3)
    case.emissions = [1e-3 * np.random.default_rng(0).standard_normal((500, 160))]
    ((labels, log_prob, _),) = solve(case, decoder, TagScheme(names, "BIO"), max_steps=500)
    assert len(labels) == 500
    assert log_prob == pytest.approx(-500 * math.log(20), rel=1e-3)


@pytest.mark.parametrize("decoder", ["exact", "blp", "ldi", "bhp"])
def test_huge_scores(decoder):
    case = make_case(3, [2, 2], [4, 3, 1], local=True, scale=10_000)
    for (labels, _, proven), truth in zip(solve(case, decoder), case.listings(), strict=True):
        assert proven
        assert truth.labellings[labels] == close(1.0)


@given(case=cases(), steps=st.sampled_from([1, 3, 30]))
def test_ldi_mbr_reranks_what_ldi_met(case, steps):
    def gain(guess, truth):
        met.add(tuple(guess))
        return -abs(sum(guess) - sum(truth))

    met = set()
    answers = solve(case, "ldi_mbr", max_steps=steps, gain=gain)
    plain = solve(case, "ldi", max_steps=steps)
    assert len(met) <= steps * len(answers) * (steps > 1)
    for (labels, _, _), (likeliest, _, _) in zip(answers, plain, strict=True):
        assert labels == likeliest or {labels, likeliest} <= met
    if len(answers) == 1 and met:
        (truth,) = case.listings()
        gains = {a: sum(truth.labellings[b] * gain(a, b) for b in list(met)) for a in list(met)}
        assert gains[answers[0][0]] == pytest.approx(max(gains.values()), abs=1e-6)
