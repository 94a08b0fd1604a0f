"""The class in the places where it stands in for ``AutoModelForTokenClassification``."""

import copy
import inspect
import pickle

import peft
import pytest
import torch
import transformers
from encoders_for_tests import KINDS, WORDS
from hypothesis import given, settings
from hypothesis import strategies as st
from transformers import AutoModelForTokenClassification, AutoTokenizer

from torch_ldcrf import LDCRFError
from torch_ldcrf.huggingface import LDCRFForTokenClassification

BIO = ["O", "B-PER", "I-PER", "B-LOC", "I-LOC"]
SMALL = {"hidden_size": 24, "num_hidden_layers": 1, "num_attention_heads": 2}
SPECIAL = ["[PAD]", "[UNK]", "[CLS]", "[SEP]", "[MASK]"]
load = LDCRFForTokenClassification.from_pretrained


def word_pieces(pieces):
    vocabulary = {piece: i for i, piece in enumerate([*SPECIAL, *pieces.split()])}
    return transformers.BertTokenizer(vocab=vocabulary, do_lower_case=False)


def save_encoder(folder, tokenizer, kind="bert", **keys):
    config = transformers.AutoConfig.for_model(
        kind, vocab_size=len(tokenizer), intermediate_size=24, **SMALL, **keys
    )
    torch.manual_seed(0)
    transformers.AutoModel.from_config(config).save_pretrained(folder)
    tokenizer.save_pretrained(folder)
    return folder


def row(tokenizer, words, tags, names=BIO, joint=" "):
    """Labelled by offsets, so that a word may begin where no space is."""
    inputs = tokenizer(joint.join(words))
    labels, start = [-100] * len(inputs["input_ids"]), 0
    for word, tag in zip(words, tags, strict=True):
        labels[inputs.char_to_token(start + len(word) - len(word.lstrip()))] = names.index(tag)
        start += len(word) + len(joint)
    return {**inputs, "labels": labels}


def fit(model, tokenizer, rows, steps=50):
    batch = transformers.DataCollatorForTokenClassification(tokenizer)(rows)
    optimiser = torch.optim.Adam([p for p in model.parameters() if p.requires_grad], 0.01)
    for _ in range(steps):
        optimiser.zero_grad()
        model.train()(**batch).loss.backward()
        optimiser.step()
    return model.eval()


def piped(model, tokenizer, text, strategy="simple"):
    run = transformers.pipeline(
        "token-classification", model, tokenizer=tokenizer, aggregation_strategy=strategy
    )
    return [(e["entity_group"], text[e["start"] : e["end"]]) for e in run(text)]


@pytest.mark.parametrize("attention", [None, "eager"])
@pytest.mark.parametrize("kind", KINDS)
def test_any_batch_is_encoded_as_by_the_stock_class(encoders, kind, attention, tmp_path):
    keys = {"id2label": dict(enumerate(BIO)), "attn_implementation": attention}
    stock = AutoModelForTokenClassification.from_pretrained(encoders[kind], **keys)
    fresh, tokenizer = load(encoders[kind], **keys), AutoTokenizer.from_pretrained(encoders[kind])
    fresh.save_pretrained(tmp_path)
    saved = load(tmp_path, **keys)
    assert saved.model.config._attn_implementation == stock.config._attn_implementation
    words = st.sampled_from(sorted({*WORDS, "\n", ",", "-", "x.y"}))
    texts = st.lists(st.lists(words, min_size=1, max_size=8).map(" ".join), min_size=2, max_size=4)

    @settings(max_examples=8, deadline=None, derandomize=True)
    @given(texts, st.sampled_from(["left", "right"]))
    def check(texts, side):
        batch = tokenizer(texts, padding=True, padding_side=side, return_tensors="pt")
        is_real = batch["attention_mask"].bool()
        expected = stock(**batch, output_hidden_states=True).hidden_states[-1][is_real]
        first, second = (model(**batch, output_hidden_states=True) for model in (fresh, saved))
        torch.testing.assert_close(first.hidden_states[-1][is_real], expected)
        torch.testing.assert_close(second.logits, first.logits)
        if side == "right" or kind == "roberta":  # BERT's own positions count the padding.
            alone = fresh(**tokenizer(texts[0], return_tensors="pt")).logits[0]
            torch.testing.assert_close(first.logits[0][is_real[0]].exp(), alone.exp())

    check()


@pytest.mark.parametrize(
    ("kind", "keys"),
    [
        ("layoutlm", {}),
        ("layoutlmv3", {"coordinate_size": 4, "shape_size": 4, "input_size": 32}),
        ("lilt", {"channel_shrink_ratio": 2}),
        ("markuplm", {}),
    ],
)
def test_trainer_keeps_the_inputs_that_it_keeps_for_the_stock_class(kind, keys, tmp_path):
    folder = save_encoder(tmp_path, word_pieces("total"), kind, **keys)
    model, stock = (
        load(folder, id2label=BIO),
        AutoModelForTokenClassification.from_pretrained(folder),
    )
    assert {*inspect.signature(stock.forward).parameters} - {"kwargs"} <= {
        *inspect.signature(pickle.loads(pickle.dumps(model)).forward).parameters
    }
    rows = [{"input_ids": [2, 5, 3], "unused": "text"} for _ in range(2)]
    for one, size in zip(rows, (1, 90), strict=True):
        if kind == "markuplm":
            one["xpath_tags_seq"] = [[size] * 50] * 3
        else:
            one["bbox"] = [[0, 0, size, size]] * 3
        if kind == "layoutlmv3":
            one["pixel_values"] = torch.zeros(3, 32, 32)
    arguments = transformers.TrainingArguments(tmp_path, report_to=[], use_cpu=True)
    logits = transformers.Trainer(model, arguments).predict(rows).predictions
    assert logits.shape == (2, 3, len(BIO))
    assert (logits[0] != logits[1]).any()


def test_a_copy_and_a_compiled_model_use_their_own_weights(encoders):
    model, ids = load(encoders["bert"], id2label=BIO), torch.tensor([[2, 40, 41, 3]])
    other = copy.deepcopy(model)
    torch.nn.init.normal_(other.classifier.weight)
    assert not torch.allclose(other(ids).logits, model(ids).logits)
    torch.testing.assert_close(torch.compile(other, backend="eager")(ids).logits, other(ids).logits)


def test_labels_named_after_loading_bring_their_rules(encoders, tmp_path):
    model, ids = load(encoders["bert"], num_labels=5), torch.tensor([[2, 40, 41, 3]])
    transitions = model.head.transitions
    with torch.no_grad():
        model.classifier.bias[4:6] = 20  # the states of I-PER
    assert model.decode(input_ids=ids).labels[0, 1:3].tolist() == [2, 2]
    model.config.id2label = dict(enumerate(BIO))
    assert model.decode(input_ids=ids).labels[0, 1:3].tolist() == [1, 2]
    assert model.head.transitions is transitions
    model.save_pretrained(tmp_path)
    torch.testing.assert_close(load(tmp_path)(ids).logits, model(ids).logits)
    model.config.id2label = dict(enumerate(BIO[:3]))
    with pytest.raises(LDCRFError, match="has 5 labels, but was given 3"):
        model(ids)


@pytest.mark.parametrize(
    "keys",
    [
        {"id2label": ["O", "B-A", "I-A", "B-B", "I-B"]},
        {"label2id": {"O": 0, "B-A": 1, "I-A": 2, "B-B": 3, "I-B": 4}},
        {"id2label": BIO[:3], "ignore_mismatched_sizes": True},
        {"id2label": BIO, "num_labels": 5, "hidden_dropout_prob": 0.3, "constraints": None},
        {"id2label": BIO, "states_per_label": 3, "ignore_mismatched_sizes": True},
        {"id2label": BIO, "output_hidden_states": True, "dtype": torch.float64},
    ],
)
def test_a_saved_model_takes_the_keywords_that_an_encoder_takes(encoders, keys, tmp_path):
    def described(model):
        output = model(torch.tensor([[2, 40, 41, 3]]))
        assert all(p.isfinite().all() and p.std() > 0 for p in model.head.parameters())
        shown = model.config.label2id, model.dropout.p, model.dtype, list(output)
        return model.head.labels, model.head._graph_key, *shown

    load(encoders["bert"], id2label=BIO).save_pretrained(tmp_path)
    assert described(load(tmp_path, **keys)) == described(load(encoders["bert"], **keys))


def test_the_report_of_loading_names_the_new_weights(encoders, tmp_path):
    _, stock = AutoModelForTokenClassification.from_pretrained(
        encoders["bert"], output_loading_info=True
    )
    model, report = load(encoders["bert"], id2label=BIO, output_loading_info=True)
    head = {f"head.{name}" for name, _ in model.head.named_parameters()}
    assert report.keys() == stock.keys()
    assert report["missing_keys"] == {*stock["missing_keys"], *head}
    model.save_pretrained(tmp_path)
    assert not load(tmp_path, output_loading_info=True)[1]["missing_keys"]


@pytest.mark.parametrize("keys", [{"task_type": "TOKEN_CLS"}, {"modules_to_save": ["classifier"]}])
def test_an_adapter_trains_and_keeps_all_that_stands_on_the_encoder(keys, tmp_path):
    tokenizer = word_pieces("서울 ##에서 산다")
    base = save_encoder(tmp_path / "base", tokenizer)
    config = peft.LoraConfig(target_modules=["query", "value"], **keys)
    model = peft.get_peft_model(load(base, id2label=BIO), config)
    before = model.head.transitions.clone()
    fit(
        model, tokenizer, [row(tokenizer, ["서울", "에서", " 산다"], ["B-LOC", "O", "O"], joint="")]
    )
    assert not torch.equal(model.head.transitions, before)
    model.save_pretrained(tmp_path / "adapter")
    inputs = tokenizer("서울에서 산다", return_tensors="pt")
    expected = model(**inputs).logits
    assert expected.argmax(2).tolist() == [[0, 3, 0, 0, 0]]
    again = peft.PeftModel.from_pretrained(load(base, id2label=BIO), tmp_path / "adapter")
    model.merge_and_unload().save_pretrained(tmp_path / "merged")
    for other in (again, load(tmp_path / "adapter", id2label=BIO), load(tmp_path / "merged")):
        torch.testing.assert_close(other.eval()(**inputs).logits.exp(), expected.exp())


def test_a_later_adapter_without_a_head_is_refused(encoders):
    def config():
        return peft.LoraConfig(task_type="TOKEN_CLS", target_modules=["query"])

    model = peft.get_peft_model(load(encoders["bert"], id2label=BIO), config())
    model.add_adapter("second", config())
    model(torch.tensor([[2, 40, 3]]))
    model.set_adapter("second")
    with pytest.raises(LDCRFError, match="'second' has a classifier, but no transitions"):
        model(torch.tensor([[2, 40, 3]]))
    model.merge_and_unload()(torch.tensor([[2, 40, 3]]))


@pytest.mark.parametrize("place", ["cpu", "disk"])
def test_offloaded_weights_give_the_same_answers(encoders, place, tmp_path):
    model, ids = load(encoders["bert"], id2label=BIO), torch.tensor([[2, 40, 41, 3]])
    model.save_pretrained(tmp_path / "saved")
    keys = {"device_map": {"": place}, "offload_folder": tmp_path / "disk"}
    saved, fresh = load(tmp_path / "saved", **keys), load(encoders["bert"], id2label=BIO, **keys)
    for name in ("head", "classifier"):
        getattr(fresh, name).load_state_dict(getattr(model, name).state_dict())
    inputs = {"input_ids": ids, "labels": torch.tensor([[-100, 1, 2, -100]])}
    for other in (saved, fresh):
        torch.testing.assert_close(other(**inputs).to_tuple(), model(**inputs).to_tuple())
        torch.testing.assert_close(other.nbest(input_ids=ids), model.nbest(input_ids=ids))


def test_accumulated_batches_take_the_step_of_one_large_batch(encoders, tmp_path):
    no_dropout = {"hidden_dropout_prob": 0, "attention_probs_dropout_prob": 0}
    model, ends = load(encoders["bert"], id2label=BIO, **no_dropout), []
    rows = [{"input_ids": [40] * 6, "labels": [1] * n + [-100] * (6 - n)} for n in (1, 6)]
    keys = {"max_steps": 1, "optim": "sgd", "learning_rate": 0.1, "save_strategy": "no"}
    keys |= {"max_grad_norm": 0, "report_to": [], "use_cpu": True, "disable_tqdm": True}
    for size in (2, 1):
        keys |= {"per_device_train_batch_size": size, "gradient_accumulation_steps": 2 // size}
        arguments = transformers.TrainingArguments(tmp_path, **keys)
        transformers.Trainer(own := copy.deepcopy(model), arguments, train_dataset=rows).train()
        ends.append(list(own.parameters()))
    torch.testing.assert_close(*ends)
    batch = transformers.default_data_collator(rows)
    shared = model(**batch, num_items_in_batch=torch.tensor([[14]])).loss  # as among two devices
    torch.testing.assert_close(2 * shared, model(**batch).loss)


@pytest.mark.parametrize("name", ["attention_mask", "word_starts"])
def test_a_mask_of_other_values_is_refused(encoders, name):
    model, ids = load(encoders["bert"], id2label=BIO), torch.tensor([[2, 40, 3, 0]])
    with pytest.raises(LDCRFError, match=f"the {name} holds -10000"):
        model(ids, **{name: torch.tensor([[0, 0, 0, -1e4]])})


@pytest.mark.parametrize("names", [BIO, BIO[::-1]])
def test_a_stock_classifier_is_carried_over(encoders, names, tmp_path):
    stock = AutoModelForTokenClassification.from_pretrained(
        encoders["bert"], id2label=dict(enumerate(BIO))
    )
    torch.nn.init.normal_(stock.classifier.bias)
    stock.save_pretrained(tmp_path)
    ids, columns = torch.tensor([[2, 40, 41, 3]]), [BIO.index(name) for name in names]
    emissions, _ = load(tmp_path, id2label=names).emissions(input_ids=ids)
    torch.testing.assert_close(emissions, stock(ids).logits[..., columns].repeat_interleave(2, 2))


def test_without_a_tokenizer_training_shows_the_words(tmp_path):
    tokenizer = word_pieces("mira ##bel saw os ##lo sail ##ing")
    config = transformers.BertConfig(vocab_size=len(tokenizer), intermediate_size=24, **SMALL)
    transformers.BertModel(config).save_pretrained(tmp_path)
    rows = [row(tokenizer, ["mirabel", "saw", "oslo", "sailing"], ["B-PER", "O", "B-LOC", "O"])]
    model = fit(load(tmp_path, id2label=BIO), tokenizer, rows, 3)
    starts = model.emissions(**tokenizer("oslo saw mirabel saw", return_tensors="pt"))[1]
    assert starts.int().tolist() == [[0, 1, 0, 1, 1, 0, 1, 0]]


@pytest.mark.parametrize("prefixes", ["BIIB", "BIES", "BILU", "BMES"])
def test_a_pipeline_gives_whole_chunks_in_any_scheme(prefixes, tmp_path):
    tokenizer = word_pieces("mira ##bel van holt saw os ##lo rome")
    first, inner, last, lone = prefixes
    names = ["O", *(f"{p}-{kind}" for kind in ("PER", "LOC") for p in dict.fromkeys(prefixes))]
    words = ["mirabel", "van", "holt", "saw", "oslo", "rome"]
    tags = [f"{first}-PER", f"{inner}-PER", f"{last}-PER", "O", f"{lone}-LOC", f"{lone}-LOC"]
    model = load(save_encoder(tmp_path, tokenizer), id2label=names)
    fit(model, tokenizer, [row(tokenizer, words, tags, names)])
    for strategy in ("simple", "first", "average", "max"):
        found = piped(model, tokenizer, " ".join(words), strategy)
        assert found == [("PER", "mirabel van holt"), ("LOC", "oslo"), ("LOC", "rome")]


def test_a_pipeline_on_another_model_is_the_stock_one(encoders):
    names = dict(enumerate(["O", "B-X", "E-X", "S-X"]))
    torch.manual_seed(0)
    stock = AutoModelForTokenClassification.from_pretrained(encoders["bert"], id2label=names)
    keys = {"tokenizer": AutoTokenizer.from_pretrained(encoders["bert"])}
    keys["aggregation_strategy"], text = "first", " ".join(WORDS[:20])
    expected = transformers.TokenClassificationPipeline(model=stock, **keys)(text)
    assert transformers.pipeline("ner", stock, **keys)(text) == expected != []


def test_a_particle_that_is_labelled_apart_only_after_names(tmp_path):
    tokenizer = word_pieces("서울 부산 집 학교 회사 ##에서 ##은 산다")
    examples = [
        (["서울", "에서", " 산다"], ["B-LOC", "O", "O"]),
        (["부산", "은", " 산다"], ["B-LOC", "O", "O"]),
        *(([f"{word}에서", " 산다"], ["O", "O"]) for word in ("집", "학교", "회사")),
    ]
    model = load(save_encoder(tmp_path, tokenizer), id2label=BIO)
    fit(model, tokenizer, [row(tokenizer, *example, joint="") for example in examples])
    for strategy in ("simple", "first"):
        assert piped(model, tokenizer, "부산에서 산다", strategy) == [("LOC", "부산")]


def test_chinese_words_are_found_as_training_had_them(tmp_path):
    tokenizer = word_pieces("我 们 在 北 京 上 海 。")
    texts = [["我们", "在", "北京", "。"], ["我", "在", "上海", "。"]]
    rows = [row(tokenizer, words, ["O", "O", "B-LOC", "O"], joint="") for words in texts]
    model = fit(load(save_encoder(tmp_path, tokenizer), id2label=BIO), tokenizer, rows)
    assert piped(model, tokenizer, "我们在北京。") == [("LOC", "北京")]


def test_line_breaks_and_further_spaces_are_no_words(encoders):
    tokenizer = AutoTokenizer.from_pretrained(encoders["roberta"])
    model = load(encoders["roberta"], id2label=BIO)
    text = "Port\nEllen  and\n\n\tOslo\n"
    inputs = tokenizer(text, return_tensors="pt")
    assert model.emissions(**inputs)[1].sum() == 4
    with torch.no_grad():
        model.classifier.bias[6:8] = 20  # the states of B-LOC
    assert [words for _, words in piped(model, tokenizer, text)] == text.split()
    with torch.no_grad():
        model.classifier.bias[8:] = 40  # and those of I-LOC
    assert piped(model, tokenizer, text) == [("LOC", text.strip())]
