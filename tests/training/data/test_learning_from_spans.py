"""A model learns from its training spans how to split raw text."""

import json
import logging
from pathlib import Path

import numpy as np
import pytest
from drawn_for_tests import SPAN_WRITERS, save
from layouts_for_tests import text_and_spans

import torch_ldcrf
from torch_ldcrf import Tagger, read


def file_of(folder, marked):
    """Brackets may span lines, which the pattern for them does not allow by itself."""
    pairs = (text_and_spans(one.replace("\n", "¶")) for one in marked)
    texts = [(text.replace("¶", "\n"), spans) for text, spans in pairs]
    return save(Path(folder), SPAN_WRITERS["doccano"](texts))


@pytest.mark.parametrize(
    ("form", "seen", "new"),
    [
        ("Take [{}:DOSE]mg daily.", ["5", "10", "250"], "75"),
        ("Take 20[{}:UNIT] daily.", ["mg", "ml", "iu"], "mcg"),
        ("PMP_[{}:ID]_Temp", ["1", "22", "7"], "35"),
        ("Call get[{}:FIELD] now.", ["Name", "Size", "Owner"], "Colour"),
        ("나는 [{}:LOC]에서 산다.", ["서울", "부산", "대구"], "광주"),
        ("Die [{}:LOC]straße ist lang.", ["Ulmen", "Hafen", "Berg"], "Linden"),
        ("ذهب إلى و[{}:LOC] أمس", ["مصر", "لبنان", "تونس"], "عمان"),
        ("SKILLS\n[Knows {} well.\nKnows maps.:SKILLS]\nThat is all.", ["Rust", "Go", "C"], "Zig"),
        ("To:\n\n[{} Road\n\nOslo:ADDRESS]\n\nDear all,", ["Mill", "Quay", "Elm"], "Ash"),
        ("Read [Stop. {} Now.:TITLE] Then rest.", ["Look", "Think", "Wait"], "Listen"),
    ],
)
@pytest.mark.parametrize("on_disk", [False, True])
def test_new_text_gets_the_spans_that_training_showed(tmp_path, caplog, form, seen, new, on_disk):
    caplog.set_level(logging.INFO)
    training = file_of(tmp_path, [form.format(one) for one in seen] * 4)
    test = file_of(tmp_path / "test", [form.format(new)])
    tagger = torch_ldcrf.train(training, test=test, cache_dir=tmp_path if on_disk else None)
    record = json.loads(test.read_text())
    assert [list(e[:3]) for e in tagger.entities([record["text"]])[0]] == record["label"]
    assert tagger.metrics["test"]["f1"] == 100
    assert "0 of the 12 training spans" in caplog.text


def test_a_careless_span_makes_no_rule_and_is_counted(tmp_path, caplog):
    marked = ["[Ivo:PER] sells boats, ropes and sails. He is rich."] * 250
    marked += ["[Ivo:PER]s boats.", "[Bo:PER]s ropes.", "He met [Ivo. Lund:PER] left."]
    tagger = torch_ldcrf.train(file_of(tmp_path, marked))
    assert "3 of the 253 training spans could not be found in raw text: 2 begin" in caplog.text
    assert tagger.evaluate(file_of(tmp_path, marked[-3:])).recall == 0


def test_emissions_keep_the_tokens_of_the_corpus(tmp_path):
    tagger = torch_ldcrf.train(file_of(tmp_path, ["Take [5:DOSE] mg."] * 3))
    corpus = read(file_of(tmp_path, ["Take [5:DOSE]mg."]))
    rows = np.zeros((len(corpus.sentences[0]), tagger.model.num_states))
    assert (tagger.evaluate(corpus, emissions=rows).f1, tagger.evaluate(corpus).f1) == (100, 0)


def test_outputs_of_models_that_split_differently_can_be_compared(ldcrf):
    test = file_of("test", [f"Take [{n}:DOSE]mg. Add 7mg." for n in range(6)])
    for name, marked in {"a": "Take [5:DOSE] mg.", "b": "Take [5:DOSE]mg. Add [7:DOSE]mg."}.items():
        torch_ldcrf.train(file_of(name, [marked] * 3)).save("model")
        Path(f"{name}.jsonl").write_text(ldcrf("decode", "model", test).out)
    scores = json.loads(ldcrf("compare", "a.jsonl", "b.jsonl", "--json").out)
    assert (scores["first"]["recall"], scores["second"]["recall"]) == (0, 100)
    Path("new.txt").write_text("".join(f"Take {n}mg. Add 7mg.\n" for n in range(6)))
    Path("c.jsonl").write_text(ldcrf("decode", "model", "new.txt", "--format", "jsonl").out)
    assert json.loads(ldcrf("eval", "c.jsonl", "--gold", test, "--json").out)["precision"] == 50


def test_a_few_long_texts_are_held_out_in_parts(tmp_path):
    text = " ".join(f"Take [{n}:DOSE]mg daily." for n in range(40))
    assert torch_ldcrf.train(file_of(tmp_path, [text]), dev_share=0.2).metrics["dev"]["f1"] == 100


def test_invisible_marks_are_no_tokens():
    every_word = Tagger.untrained([["a", "b"]], [["B-X", "B-Y"]])
    found = every_word.entities(["\u200fשלום\u200f \u202b\u200d עולם\u202c"])[0]
    assert [entity.text for entity in found] == ["שלום", "עולם"]
