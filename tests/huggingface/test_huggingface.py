import pytest
import torch
import transformers
from encoders_for_tests import KINDS
from transformers import AutoTokenizer, BertModel, BertPreTrainedModel

from torch_ldcrf import LDCRFHead
from torch_ldcrf.compat.torchcrf import CRF
from torch_ldcrf.huggingface import LDCRFForTokenClassification

NAMES = ["B-PER", "I-PER", "O", "B-LOC", "I-LOC"]
SENTENCES = [
    (["Odile", "Marshall", "left", "Gothenburg", "."], [0, 1, 2, 3, 2]),
    (["Port", "Ellen", ",", "said", "Tamsin"], [3, 4, 2, 2, 0]),
    (["Nobody"], [2]),
]


def load(folder, **keys):
    model = LDCRFForTokenClassification.from_pretrained(
        folder, id2label=dict(enumerate(NAMES)), **keys
    )
    return model, AutoTokenizer.from_pretrained(folder)


def rows(tokenizer, sentences=SENTENCES):
    found = []
    for words, tags in sentences:
        inputs = tokenizer(words, is_split_into_words=True)
        firsts = {inputs.word_to_tokens(i).start: tag for i, tag in enumerate(tags)}
        found.append({**inputs, "labels": [firsts.get(i, -100) for i in range(len(inputs[0]))]})
    return found


def batch(tokenizer, sentences=SENTENCES):
    inputs = transformers.DataCollatorForTokenClassification(tokenizer)(rows(tokenizer, sentences))
    return inputs, inputs.pop("labels")


@pytest.mark.parametrize("side", ["right", "left"])
@pytest.mark.parametrize("kind", KINDS)
def test_the_argmax_is_the_decoded_path_with_or_without_labels(encoders, kind, side):
    model, tokenizer = load(encoders[kind], states_per_label=3)
    tokenizer.padding_side = side
    (inputs, labels), loaded = (
        batch(tokenizer),
        transformers.AutoModel.from_pretrained(encoders[kind]),
    )
    assert torch.equal(model.get_input_embeddings().weight, loaded.get_input_embeddings().weight)
    torch.nn.init.normal_(model.classifier.weight, std=0.3)
    given, plain, starts = model(**inputs, labels=labels), model(**inputs), labels != -100
    torch.testing.assert_close(given.logits, plain.logits)
    best, ranked = model.decode(**inputs), model.nbest(3, **inputs)
    assert torch.equal(plain.logits.argmax(2).where(starts, -100), best.labels)
    assert torch.equal(ranked.labels[:, 0], best.labels)
    torch.testing.assert_close(model.marginals(**inputs).sum(2), starts.float())
    chain = model.head(*model.emissions(**inputs))
    torch.testing.assert_close(given.loss, -chain.log_prob(labels).sum() / starts.sum())
    assert chain.log_prob(best.labels).isfinite().all()
    every_piece = model.head(model.emissions(**inputs)[0])
    assert every_piece.log_prob(plain.logits.argmax(2)).isfinite().all()


@pytest.mark.parametrize("kind", KINDS)
def test_it_trains_is_saved_and_runs_in_a_pipeline(encoders, kind, tmp_path):
    model, tokenizer = load(encoders[kind])
    settings = transformers.TrainingArguments(
        tmp_path, max_steps=60, learning_rate=0.02, report_to=[], use_cpu=True, disable_tqdm=True
    )
    collator = transformers.DataCollatorForTokenClassification(tokenizer)
    trainer = transformers.Trainer(
        model, settings, collator, rows(tokenizer), processing_class=tokenizer
    )
    trainer.train()
    logits, labels, _ = trainer.predict(rows(tokenizer))
    assert (logits.argmax(2) == labels)[labels != -100].all()
    trainer.save_model()
    saved = LDCRFForTokenClassification.from_pretrained(tmp_path)
    torch.testing.assert_close(saved.state_dict(), model.state_dict())
    for source, strategy in [(model, "simple"), (str(tmp_path), "simple"), (saved, "first")]:
        tag = transformers.pipeline(
            "token-classification", source, tokenizer=tokenizer, aggregation_strategy=strategy
        )
        text = "Port Ellen, said Tamsin"
        found = [(e["entity_group"], text[e["start"] : e["end"]].strip()) for e in tag(text)]
        assert found == [("LOC", "Port Ellen"), ("PER", "Tamsin")]


@pytest.mark.parametrize("kind", ["bert", "roberta"])
def test_marks_inside_words_are_known_after_training(encoders, kind):
    model, tokenizer = load(encoders[kind])
    inputs, labels = batch(tokenizer, [(["a", "well-known", ",", "ice-cold", "tea"], [2] * 5)])
    model.train()(**inputs, labels=labels)
    inputs, labels = batch(tokenizer, [(["far-off", "lands", ",", "too"], [2] * 4)])
    assert torch.equal(model.eval().emissions(**inputs)[1], labels != -100)


def test_a_mark_can_join_some_words_and_not_others(encoders):
    model, tokenizer = load(encoders["bert"])
    inputs, labels = batch(
        tokenizer, [(["a,b", "ferry", ",", "the", "ferry", ",", "b,a"], [2] * 7)]
    )
    for _ in range(5):
        model.train()(**inputs, labels=labels)
    assert torch.equal(model.eval().emissions(**inputs)[1], labels != -100)


def test_logits_carry_gradients_to_a_callers_own_loss(encoders):
    model, tokenizer = load(encoders["bert"])
    inputs, labels = batch(tokenizer)
    torch.nn.functional.cross_entropy(model.train()(**inputs).logits.mT, labels).backward()
    assert all(p.grad.isfinite().all() and p.grad.any() for p in model.head.parameters())


@pytest.mark.parametrize("layer", [LDCRFHead, CRF])
def test_a_head_in_any_pretrained_model_is_initialised_and_then_kept(encoders, layer, tmp_path):
    class Model(BertPreTrainedModel):
        def __init__(self, config):
            super().__init__(config)
            self.bert, self.crf = BertModel(config), layer(3, states_per_label=2)
            self.post_init()

    torch.use_deterministic_algorithms(True)  # Unwritten memory is then NaN.
    try:
        model = Model.from_pretrained(encoders["bert"])
    finally:
        torch.use_deterministic_algorithms(False)
    assert all(0.01 < p.std() <= p.abs().max() * 2 <= 0.2 for p in model.crf.parameters())
    model.save_pretrained(tmp_path)
    torch.testing.assert_close(
        Model.from_pretrained(tmp_path).crf.state_dict(), model.crf.state_dict()
    )
