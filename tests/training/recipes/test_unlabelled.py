"""Learning from text without labels: what is read, what the teacher sees, and what is kept."""

import itertools
import json
import random
import signal
import subprocess
import sys
import textwrap
from pathlib import Path

import numpy as np
import pytest
from corpora_for_tests import as_columns, demo_pairs

from torch_ldcrf import LDCRFError, train
from torch_ldcrf.data.sentences import Column, Sentences
from torch_ldcrf.ragged import starts_of
from torch_ldcrf.tagger import engine_of
from torch_ldcrf.training.data import unlabelled
from torch_ldcrf.training.fit.monitor import ConsoleMonitor
from torch_ldcrf.training.recipes.text import taught, teacher
from torch_ldcrf.training.start.word_classes import WordClasses, WordVectors

_RNG = random.Random(0)
WORDS = ["".join(_RNG.choices("bdfgklmnprstaeiou", k=6)) for _ in range(500)]
NAMES = {"PORT": WORDS[:100], "CARGO": WORDS[100:200]}
CUES = {"PORT": "to", "CARGO": "of"}


def sentences(count, seed, names=slice(None), has_cue=True):
    """A name's spelling says nothing of its type. The word before it does, if that is a cue."""
    rng, pairs = random.Random(seed), []
    for _ in range(count):
        kind = rng.choice(list(NAMES))
        cue = CUES[kind] if has_cue and rng.random() < 0.7 else "see"
        words = [*rng.choices(WORDS[200:], k=2), cue, rng.choice(NAMES[kind][names]), "now"]
        pairs.append((words, ["O", "O", "O", f"B-{kind}", "O"]))
    return pairs


LABELLED = sentences(200, 1, slice(50))
RAW = [words for words, _ in sentences(2000, 2)]
TEST = sentences(200, 3, slice(50, None), has_cue=False)


def is_taught(tagger):
    return engine_of(tagger).about["settings"]["train"]["teaching"]


@pytest.fixture
def lessons(monkeypatch):
    """What each teacher is given. It then labels everything as outside."""
    seen = []

    def note(config, data, text, chosen):
        known = [row for block in data.blocks for row in block.split(block.words.strings())]
        seen.append((known, text.split(text.words.strings()), chosen))
        return taught.replace(chosen, labels=Column(["O"], np.zeros(chosen.tokens, np.int32)))

    monkeypatch.setattr(taught, "labelled_by_teacher", note)
    return seen


@pytest.fixture
def quick_teacher(monkeypatch):
    monkeypatch.setattr(teacher, "_MOST_EPOCHS", 2)


def test_names_that_only_the_raw_text_has_are_learned_by_a_model_that_needs_no_torch(tmp_path):
    tagger = train(LABELLED, unlabelled=RAW)
    assert train(LABELLED).evaluate(TEST).f1 < 65 < 80 < tagger.evaluate(TEST).f1
    tagger.save(tmp_path / "model")
    script = "import sys, torch_ldcrf as t; t.Tagger.load(sys.argv[1]).entities(['a b']);"
    script += "sys.exit('torch' in sys.modules)"
    subprocess.run([sys.executable, "-c", script, tmp_path / "model"], check=True, timeout=100)


def test_words_in_the_same_company_share_classes_that_no_others_have():
    rows = [[cue, name, "now"] for kind, cue in CUES.items() for name in NAMES[kind]] * 2
    block = Sentences([Column.of(w for row in rows for w in row)], starts_of([3] * len(rows)))
    classes = WordClasses.of(WordVectors.learned([block], 0, seed=0), 0)
    ports, cargoes = ({*classes.columns(Column.of(w))[0].strings()} for w in NAMES.values())
    assert not ports & cargoes
    assert classes.columns(Column.of(["unseen"]))[0].strings() == ["-1"]


def test_a_teacher_that_does_harm_is_dropped_and_never_saw_what_judged_it(lessons, monkeypatch):
    scored, real = [], taught.HeldOut.of
    monkeypatch.setattr(taught.HeldOut, "of", lambda e, b, r: scored.extend(b) or real(e, b, r))
    tagger = train(LABELLED, unlabelled=RAW + [words for words, _ in LABELLED])
    assert not is_taught(tagger)
    assert tagger.decode(RAW[:50]) == train(LABELLED).decode(RAW[:50])
    [(known, text, _)] = lessons
    held_out = scored[0].split(scored[0].words.strings())
    assert len(held_out) >= 40
    assert not [row for row in held_out if row in known or row in text]


def test_copies_of_dev_and_test_sentences_are_left_out(lessons):
    dev = sentences(50, 4)
    mixed = RAW[:100] * 2 + [words for words, _ in TEST + dev]
    train(LABELLED, dev=dev, test=TEST, unlabelled=mixed, teaching=True)
    assert lessons[0][1] == RAW[:100]


def test_every_form_of_the_text_gives_the_same_sentences(lessons, ldcrf):
    rows = RAW[:60]
    texts = list(map(" ".join, rows))
    Path("raw.txt").write_bytes(("\ufeff" + "\r\n".join(texts) + "\r\n").encode())
    Path("raw.conll").write_text(as_columns([[[word] for word in row] for row in rows]))
    Path("raw.jsonl").write_text("".join(json.dumps({"text": text}) + "\n" for text in texts))
    Path("tagged.conll").write_text(as_columns([[[word, "O"] for word in row] for row in rows]))
    forms = [rows, texts, iter(texts), ["raw.conll"], Path("raw.jsonl"), "tagged.conll"]
    forms += [[None, *texts], Path().glob("raw.conll"), {"raw.jsonl"}, iter(["raw.jsonl"])]
    for form in forms:
        train(LABELLED, unlabelled=form, teaching=True, max_iter=1)
    train(LABELLED, unlabelled="raw.txt", unlabelled_format="text", teaching=True, max_iter=1)
    assert [text for _, text, _ in lessons] == [rows] * (len(forms) + 1)


def test_wrapped_lines_are_joined_and_test_text_is_known_in_any_tokens(lessons, ldcrf):
    rng = random.Random(0)
    rows = [[*rng.choices(WORDS, k=25), "."] for _ in range(30)]
    test = [([*row[:5], "x-y", *row[5:]], ["O"] * 27) for row in rows[20:]]
    others = [[*row[:5], "x", "-", "y", *row[5:]] for row in rows[20:]]
    texts = (" ".join(row[:-1]) + "." for row in rows[:20] + others)
    Path("book.txt").write_text("\n\n".join(textwrap.fill(text, 70) for text in texts))
    train(LABELLED, test=test, unlabelled="book.txt", teaching=True, max_iter=1)
    assert lessons[0][1] == rows[:20]
    halves = [half for row in others for half in (row[:14], row[14:])]
    train(LABELLED, test=test, unlabelled=[*halves, rows[0]], teaching=True, max_iter=1)
    assert lessons[1][1] == rows[:1]


def test_the_files_have_keys_of_their_own(lessons, ldcrf):
    table = "question,answer\n" + "".join(f"is it {n} now,the café {n} is\n" for n in "abc")
    Path("two.csv").write_bytes(table.encode("cp1252"))
    keys = {"unlabelled": "two.csv", "teaching": True, "max_iter": 1}
    with pytest.raises(LDCRFError, match="set unlabelled_format, unlabelled_encoding"):
        train(LABELLED, **keys)
    train(LABELLED, **keys, unlabelled_encoding="cp1252", unlabelled_column="answer")
    assert lessons[0][1][0] == ["the", "café", "a", "is"]
    piped = ldcrf("train", "--train", "two.csv", "--unlabelled", "-", "--folds", 2, status=1)
    assert "save it as a file" in piped.err


def test_an_endless_text_is_read_up_to_the_cap(lessons, monkeypatch):
    monkeypatch.setattr(unlabelled, "MOST_TOKENS", 7000)
    monkeypatch.setattr(taught, "MOST_TAUGHT", 500)
    endless = ([f"w{number}", "now"] for number in itertools.count())
    train(LABELLED, unlabelled=endless, teaching=True, max_iter=1)
    [(_, text, chosen)] = lessons
    assert (len(text), chosen.tokens) == (3500, 500)


def test_the_command_resumes_and_repeats_its_run(ldcrf, quick_teacher, monkeypatch):
    Path("data").write_text(as_columns([list(zip(*pair, strict=True)) for pair in LABELLED]))
    Path("raw").write_text(as_columns([[[word] for word in row] for row in RAW[:300]]))
    command = "train", "--train", "data", "--unlabelled", "raw", "--set", "teaching=true", "--out"
    ldcrf(*command, "whole")
    with monkeypatch.context() as patch:
        patch.setattr(ConsoleMonitor, "report", lambda *_: signal.raise_signal(signal.SIGINT))
        ldcrf(*command, "broken", status=130)
    ldcrf(*command, "broken", "--resume")
    ldcrf("train", "whole/config.toml", "--out", "again")
    runs = "whole", "broken", "again"
    assert len({Path(run, "model.safetensors").read_bytes() for run in runs}) == 1
    Path("raw").write_text("other\nwords\n")
    assert "the unlabelled text changed" in ldcrf(*command, "whole", "--resume", status=1).err


def test_the_student_may_have_a_network_and_other_columns(quick_teacher):
    pairs = demo_pairs()
    keys = {"network": "recurrent", "max_iter": 1, "teaching": True}
    tagger = train(pairs[:50], unlabelled=[tokens for tokens, _ in pairs[50:90]], **keys)
    assert tagger.model.network is not None
    assert len(tagger.columns) == 2


@pytest.mark.parametrize(
    ("data", "keys", "cause"),
    [
        (LABELLED[:10], {"unlabelled": RAW}, "cannot show whether the unlabelled text helps"),
        (LABELLED, {"unlabelled": []}, "there is no text"),
        (LABELLED, {"unlabelled": 3}, "expected files, texts or sentences, got int"),
        (LABELLED, {"unlabelled": ["nowhere.txt"]}, "nowhere.txt"),
        (LABELLED, {"unlabelled": [LABELLED[0][0]]}, "in the labelled data too"),
        (LABELLED, {"unlabelled": ["no/where"]}, "no/where"),
        (LABELLED, {"unlabelled": {"text": ["Some text"]}}, "got dict"),
        (LABELLED, {"unlabelled": [("A whole text",)]}, "whole texts in place of tokens"),
        (LABELLED, {"teaching": True}, "Name that with --unlabelled"),
        (demo_pairs()[:50], {"unlabelled": ["Some raw text ."]}, "raw text lacks the columns"),
        ([([{"a": 1.0}], ["x"])], {"unlabelled": RAW}, "has ready-made features"),
    ],
)
def test_text_that_cannot_be_used_is_refused(data, keys, cause):
    with pytest.raises(LDCRFError, match=cause):
        train(data, **keys)
