"""``LDCRF`` among PyTorch's other parts: its parameters are the truth, whatever happens to them."""

import copy
import dataclasses
import io
import pickle

import accelerate
import numpy as np
import pytest
import torch
from corpora_for_tests import TEMPLATES, demo_rows, inputs, labels
from safetensors.torch import load_file, load_model, save_file, save_model
from torch.nn.utils import parameters_to_vector, parametrizations, prune, vector_to_parameters
from torch.utils.data import DataLoader

from torch_ldcrf import LDCRFError, Tagger, train

X, Y = inputs(demo_rows()[:40]), labels(demo_rows()[:40])
KEYS = {"columns": ["word", "pos"], "templates": TEMPLATES}
KINDS = [
    {"states": 2},
    {"states": 2, "supported": True, "bioes": True},
    {"states": 2, "order": 2, "chunk_types": ["NP"]},
    {"kind": "memm"},
    {"kind": "maxent"},
]


def untrained(**keys):
    return Tagger.untrained(X, Y, **KEYS | (keys or KINDS[0]))


def randomised(**keys):
    tagger = untrained(**keys)
    for parameter in tagger.model.parameters():
        torch.nn.init.normal_(parameter, std=0.3)
    return tagger


def gradient(model, batch, **more):
    return torch.autograd.grad(model.loss(batch, **more), list(model.parameters()))


def assigned(model, dtype):
    state = {name: value.to(dtype, copy=True) for name, value in model.state_dict().items()}
    model.load_state_dict(state, assign=True)
    return model


def through_meta(model):
    state = copy.deepcopy(model.state_dict())
    model.to("meta").to_empty(device="cpu").load_state_dict(state)
    return model


def through_a_vector(model):
    vector_to_parameters(parameters_to_vector(model.parameters()).detach(), model.parameters())
    return model


def through_torch_save(model):
    torch.save(model, file := io.BytesIO())
    return torch.load(io.BytesIO(file.getvalue()), weights_only=False)


MOVES = {
    "double": lambda model: model.double(),
    "bfloat16": lambda model: model.bfloat16(),
    "there and back": lambda model: model.double().float(),
    "assign": lambda model: assigned(model, torch.float32),
    "assign float64": lambda model: assigned(model, torch.float64),
    "meta": through_meta,
    "vector": through_a_vector,
    "shared memory": lambda model: model.share_memory(),
    "flattened": lambda model: (model.weights, model)[1],
    "deepcopy": copy.deepcopy,
    "pickle": lambda model: pickle.loads(pickle.dumps(model)),
    "torch.save": through_torch_save,
}


@pytest.mark.parametrize("move", MOVES)
def test_loss_tags_and_files_follow_the_parameters(move, tmp_path):
    tagger = randomised()
    batch, before = tagger.encode(X, Y), tagger.tag(X[:1])
    tagger.model.loss(batch).backward()
    tagger.model = model = MOVES[move](tagger.model)
    with torch.no_grad():
        for parameter in model.parameters():
            parameter.neg_()
    loss = model.loss(batch).item()
    tagger.save(tmp_path / "model")
    for found in (tagger, Tagger.load(tmp_path / "model"), pickle.loads(pickle.dumps(tagger))):
        assert -sum(found.log_prob(X, Y)) == pytest.approx(loss, rel=1e-5)
        assert found.tag(X[:1]) == tagger.tag(X)[:1] != before
    assert model.weights.dtype == parameter.dtype
    model.weights.zero_()
    assert not any(parameter.any() for parameter in model.parameters())


@pytest.mark.parametrize("keys", KINDS, ids=str)
def test_the_loss_is_the_taggers_own_and_extra_scores_reach_both(keys):
    tagger = randomised(**keys)
    gold = [[y if y in tagger.labels else "O" for y in row] for row in Y]
    model, batch = tagger.model, tagger.encode(X, Y)
    extra = torch.randn(batch.tokens, model.num_states, requires_grad=True)
    for more in ({}, {"emissions": extra}):
        expected = -sum(tagger.log_prob(X, gold, **more))
        assert model.loss(batch, **more).item() == pytest.approx(expected, rel=1e-5)
    assert expected != pytest.approx(model.loss(batch).item(), rel=1e-3)
    model.double()
    wide = extra.detach().double().requires_grad_()
    assert torch.autograd.gradcheck(lambda e: model.loss(batch, e), [wide], fast_mode=True)


def test_every_way_of_decoding_takes_extra_scores_in_the_order_of_the_tokens():
    tagger, sentences, gold = untrained(), X * 60, Y * 60  # more than is scored at once
    ids = torch.tensor([tagger.labels.index(y) for row in gold for y in row])
    extra = 30.0 * torch.nn.functional.one_hot(ids, len(tagger.labels)).repeat_interleave(2, 1)
    for scores in (extra.clone().requires_grad_(), extra.numpy(), extra.bfloat16()):
        assert tagger.tag(sentences, emissions=scores) == gold != tagger.tag(sentences)
    assert tagger.evaluate(sentences, gold, emissions=extra).f1 == 100
    first = {"emissions": extra[: len(X[0])]}
    assert tagger.tag(X[:1], **first) == tagger.sample(X[:1], **first)[0] == Y[:1]
    assert tagger.nbest(X[:1], 2, **first)[0][0].labels == Y[0]
    assert tagger.marginals(X[:1], **first)[0].max(1) == pytest.approx(1, abs=1e-4)
    assert min(chunk.confidence for chunk in tagger.chunks(X[:1], **first)[0]) > 0.999
    assert tagger.entropy(X[:1], **first) < tagger.entropy(X[:1])


@pytest.mark.filterwarnings("ignore::DeprecationWarning")
def test_bad_batches_and_scores_are_refused():
    tagger, other = untrained(), Tagger.untrained(X[:5], Y[:5], **KEYS)
    batch = tagger.encode(X[:2], Y[:2])
    broken = torch.zeros(batch.tokens, tagger.model.num_states)
    broken[len(X[0]) + 1, 3] = torch.nan
    for call, message in [
        (lambda: other.model.loss(batch), "another tagger"),
        (lambda: setattr(tagger, "model", other.model), "another tagger"),
        (lambda: tagger.model.loss(X), "Tagger.encode"),
        (lambda: tagger.model.loss(batch, broken[1:]), rf"shape \[{batch.tokens}, "),
        (lambda: tagger.model.loss(batch, broken.long()), "floats"),
        (lambda: tagger.tag(X[:2], emissions=broken[:, 1:]), "model.num_states"),
        (lambda: tagger.tag(X[:2], emissions=broken), "sentence 1, token 1: .*NaN"),
        (lambda: tagger.tag(X[:2], emissions=torch.full_like(broken, -torch.inf)), "no labelling"),
        (lambda: tagger.encode([X[0], X[1][:1]], [Y[0], ["B-NQ"]]), "sentence 1, token 0: .*B-NQ"),
        (lambda: tagger.encode(X), "found no labels"),
        (lambda: torch.jit.script(tagger.model), "save its Tagger"),
    ]:
        with pytest.raises(LDCRFError, match=message):
            call()


def test_weights_that_diverged_do_not_replace_a_good_file(tmp_path):
    tagger = untrained()
    tagger.save(path := tmp_path / "model")
    tagger.model.weights.fill_(torch.nan)
    with pytest.raises(LDCRFError, match="not finite"):
        tagger.save(path)
    assert Tagger.load(path).labels == tagger.labels
    assert [len(row) for row in tagger.tag(X) + tagger.tag(X[:1])] == [*map(len, X), len(X[0])]


def test_stock_lbfgs_reaches_the_trainers_optimum():
    tagger = untrained(states=1)
    model, batch = tagger.model, tagger.encode(X, Y)
    optimiser = torch.optim.LBFGS(model.parameters(), max_iter=200, line_search_fn="strong_wolfe")

    def closure():
        optimiser.zero_grad()
        loss = model.loss(batch) + 0.5 * sum(p.square().sum() for p in model.parameters())
        loss.backward()
        return loss

    optimiser.step(closure)
    assert closure().item() == pytest.approx(train(X, Y, **KEYS).metrics["objective"], rel=1e-4)


@pytest.mark.parametrize("optimiser", [torch.optim.SGD, torch.optim.AdamW, torch.optim.Adagrad])
def test_stock_optimisers_learn_from_a_data_loader(optimiser):
    tagger = untrained()
    steps, before = optimiser(tagger.model.parameters(), lr=0.05), tagger.evaluate(X, Y).f1
    for _ in range(6):
        for batch in DataLoader(list(zip(X, Y, strict=True)), 8, True, collate_fn=tagger.encode):
            tagger.model.zero_grad()
            tagger.model(batch).backward()
            steps.step()
    assert before < 50 < 90 < tagger.evaluate(X, Y).f1


@pytest.mark.parametrize("context", ["fork", "spawn"])
def test_batches_from_workers_add_up_to_the_whole(context):
    tagger, pairs = randomised(), [([], []), *zip(X, Y, strict=True)]
    workers = {"num_workers": 1, "multiprocessing_context": context, "timeout": 100}
    for batch in DataLoader(pairs, 7, collate_fn=tagger.encode, **workers):
        tagger.model.loss(batch.to("cpu")).backward()
    found = [parameter.grad for parameter in tagger.model.parameters()]
    torch.testing.assert_close(
        found, gradient(tagger.model, tagger.encode(X, Y)), atol=1e-3, rtol=0
    )


@pytest.mark.parametrize("keys", KINDS[:2], ids=str)
def test_modes_and_transforms_give_the_same_gradient(keys):
    tagger = randomised(**keys)
    model, batch = tagger.model, tagger.encode(X, Y)
    with torch.inference_mode():  # What is first made here must serve training too.
        model.loss(batch)
    named = {name: parameter.detach() for name, parameter in model.named_parameters()}
    found = [
        tuple(
            torch.func.grad(lambda p: torch.func.functional_call(model, p, batch))(named).values()
        )
    ]
    with torch.autocast("cpu"):
        loss = model.loss(batch)
    found.append(torch.autograd.grad(loss, list(model.parameters())))
    found.append(
        torch.autograd.grad(torch.compile(model, backend="eager")(batch), list(model.parameters()))
    )
    torch.use_deterministic_algorithms(True)
    try:
        found += [gradient(model, batch), gradient(copy.deepcopy(model).double(), batch)]
    finally:
        torch.use_deterministic_algorithms(False)
    expected = [gradient(model, batch)] * 5
    torch.testing.assert_close(found, expected, atol=1e-3, rtol=0, check_dtype=False)


def test_a_frozen_parameter_gets_no_gradient():
    tagger = randomised()
    tagger.model.tables.requires_grad_(False)
    tagger.model.loss(tagger.encode(X, Y)).backward()
    assert [p.grad is not None for p in tagger.model.parameters()] == [False, False, True, True]


def test_stock_savers_keep_a_flattened_module_and_its_identity(tmp_path):
    tagger, path = randomised(), str(tmp_path / "state")
    holder = torch.nn.Sequential(tagger.model)
    tagger.model.weights.neg_()
    for save, load in [
        (lambda: save_model(holder, path), lambda into: load_model(into, path)),
        (
            lambda: save_file(holder.state_dict(), path),
            lambda into: into.load_state_dict(load_file(path)),
        ),
        (
            lambda: torch.save(holder.state_dict(), path),
            lambda into: into.load_state_dict(torch.load(path)),
        ),
    ]:
        save()
        load(torch.nn.Sequential((other := untrained()).model))
        np.testing.assert_array_equal(other.log_prob(X, Y), tagger.log_prob(X, Y))
        with pytest.raises(LDCRFError, match="another tagger"):
            load(torch.nn.Sequential(Tagger.untrained(X[::-1], Y[::-1], **KEYS, states=2).model))
    for value in tagger.model.state_dict().values():
        value.zero_()
    assert not tagger.model.weights.any()


def two_words(words=("a", "b"), tags=("P", "Q"), template="word[0]"):
    return Tagger.untrained([list(words)], [list(tags)], templates=[template])


@pytest.mark.parametrize(
    ("keys", "cause"),
    [
        ({"words": "ba"}, "features"),
        ({"words": "ac"}, "features"),
        ({"template": "word[0]|lower"}, "features"),
        ({"tags": "PR"}, "labels"),
    ],
    ids=str,
)
def test_what_belongs_to_a_tagger_of_the_same_sizes_is_refused(keys, cause):
    tagger, other = two_words(), two_words(**keys)
    other.model.weights.fill_(1)
    own, state = tagger.model.state_dict(), other.model.state_dict()
    for given in (state, {name: 0.7 * own[name] + 0.3 * state[name] for name in own}):
        with pytest.raises(LDCRFError, match=f"another tagger, with other {cause}"):
            tagger.model.load_state_dict(given, strict=False)
    assert not tagger.model.weights.any()
    with pytest.raises(LDCRFError, match="another tagger"):
        tagger.model = other.model
    with pytest.raises(LDCRFError, match="another tagger"):
        tagger.model.loss(other.encode([["a"]], [["P"]]))
    del state["_extra_state"]
    tagger.model.load_state_dict(state)
    assert tagger.model.weights.all()


def test_the_identity_survives_files_casts_and_averages(tmp_path):
    tagger = randomised()
    tagger.save(tmp_path / "model")
    states = [t.model.state_dict() for t in (tagger, Tagger.load(tmp_path / "model"), randomised())]
    mean = {name: sum(s[name].bfloat16() / 3 for s in states) for name in states[0]}
    tagger.model.load_state_dict(mean)
    averaged = torch.optim.swa_utils.AveragedModel(tagger.model, use_buffers=True)
    for other in (randomised(), randomised()):
        averaged.update_parameters(other.model)
    tagger.model.load_state_dict(averaged.module.state_dict())
    batch = tagger.encode(X, Y)
    assert torch.func.functional_call(other.model, tagger.model.state_dict(), batch) == averaged(
        batch
    )


def recording_tagger(scale=1, order=1):
    readings = scale * np.random.default_rng(0).normal(size=(4, 30, 2))[::order]
    tags = np.tile(np.repeat(["up", "down"], 15), (4, 1))
    config = {"model": {"network": "local"}, "features": [{"templates": ["bias"]}]}
    return Tagger.untrained(readings, tags, config=config), readings, tags


def test_a_state_dict_keeps_to_the_scale_of_its_readings():
    state = recording_tagger()[0].model.state_dict()
    recording_tagger(order=-1)[0].model.load_state_dict(state)
    with pytest.raises(LDCRFError, match="other features"):
        recording_tagger(scale=2)[0].model.load_state_dict(state)


@pytest.mark.parametrize(
    "change",
    [lambda module, name: prune.l1_unstructured(module, name, 0.5), parametrizations.weight_norm],
    ids=["prune", "weight_norm"],
)
def test_computed_weights_train_on_and_are_saved_as_they_are_used(change, tmp_path):
    tagger, readings, tags = recording_tagger()
    model, batch = tagger.model, tagger.encode(readings, tags)
    model.weights.normal_(std=0.1)
    change(model.tables["label"].bag, "weight")
    change(model.transitions, "label_pair")
    change(model.network.first, "weight")
    optimiser = torch.optim.SGD(model.double().parameters(), 0.01)
    for _ in range(2):
        optimiser.zero_grad()
        model.loss(batch).backward()
        optimiser.step()
    tagger.save(tmp_path / "model")
    saved = Tagger.load(tmp_path / "model").log_prob(readings, tags)
    assert -sum(saved) == pytest.approx(model.loss(batch).item(), rel=1e-4)


def test_the_loss_and_the_tagger_follow_a_hook_on_a_bag():
    tagger = randomised()
    doubled, batch = copy.deepcopy(tagger), tagger.encode(X, Y)
    doubled.model.tables["label"].bag.weight.data *= 2
    bag = tagger.model.tables["label"].bag
    assert torch.equal(bag(torch.tensor([[1]])), bag.weight[1:2])
    bag.register_forward_hook(lambda _, inputs, sums: 2 * sums)
    torch.testing.assert_close(tagger.model.loss(batch), doubled.model.loss(batch))
    assert tagger.log_prob(X, Y) == pytest.approx(doubled.log_prob(X, Y), abs=1e-3)
    bag.register_forward_hook(lambda _, inputs, sums: sums[1:])
    with pytest.raises(LDCRFError, match="the sums of tables"):
        tagger.model.loss(batch)


def test_offloaded_weights_and_a_cast_batch_give_the_same_loss():
    tagger = randomised()
    model, batch = tagger.model, tagger.encode(X, Y)
    expected = model.loss(batch)
    for field in dataclasses.fields(batch):  # as Lightning does
        value = getattr(batch, field.name)
        setattr(batch, field.name, value.bfloat16() if torch.is_tensor(value) else value)
    assert accelerate.cpu_offload(model, "cpu").loss(batch) == expected


@pytest.mark.parametrize("keys", KINDS[:2], ids=str)
def test_a_parameter_of_another_shape_or_type_is_refused(keys, tmp_path):
    tagger = randomised(**keys)
    model, batch = tagger.model, tagger.encode(X, Y)
    uses = [lambda: model.loss(batch), lambda: tagger.tag(X), lambda: tagger.tag(X[:1])]
    tagger.tag(X)
    for parameter in model.requires_grad_(False).parameters():
        right = parameter.data
        for wrong in (right[:-1], torch.cat([right, right], -1), right[None], right.long()):
            parameter.data = wrong
            for use in [*uses, lambda: tagger.save(tmp_path / "model")]:
                with pytest.raises(LDCRFError, match="as floats"):
                    use()
        parameter.data = right


def test_a_gradient_penalty_is_refused_and_never_counts_as_zero():
    tagger = randomised()
    loss = tagger.model.loss(tagger.encode(X, Y))
    with pytest.raises(LDCRFError, match="create_graph"):
        torch.autograd.grad(loss, list(tagger.model.parameters()), create_graph=True)
