"""Labels that depend on nothing but the group hold every held-out score to chance."""

import json
import logging
import re
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from torch_ldcrf import LDCRFError, audit, read, train
from torch_ldcrf.data.grouping import Grouping

GROUPS = 80
ABOVE_CHANCE = 75  # A leak gives over 90, and guessing half of the groups gives 50 ± 8.
QUICKLY = ["--max-iter", 8]


def texts(sentences=5, words=4, groups=GROUPS):
    """For each group its label, and sentences of words that no other group has."""
    random = np.random.default_rng(0)
    letters = list("abcdefghijklmnopqrstuvwxyz")
    for label in random.permutation(["left", "right"] * (groups // 2)):
        own = ["".join(random.choice(letters, 7)) for _ in range(4)]
        yield label, [random.choice(own, words).tolist() for _ in range(sentences)]


def lines(label, sentences):
    return "".join("".join(f"{word} {label}\n" for word in words) + "\n" for words in sentences)


def readings(columns, frames=6):
    random = np.random.default_rng(0)
    rows = []
    for person, label in enumerate(random.permutation(["rest", "tremor"] * (GROUPS // 2))):
        own = 3 * random.normal(size=60)
        for trial in np.repeat(range(3), frames):
            rows.append([f"s{person}", trial, *(own + random.normal(size=60) / 10).round(2), label])
    rows.sort(key=lambda row: row[1])  # Each person comes back for each trial.
    return pd.DataFrame(rows, columns=[*columns, *(f"c{i}" for i in range(60)), "label"])


def write(name, text):
    Path(name).write_text(text)
    return [name]


def shuffled(parts):
    return "".join(np.random.default_rng(0).permutation(parts))


def records(make):
    rows = (make(n, y, own) for n, (y, sentences) in enumerate(texts()) for own in sentences)
    return write("a.jsonl", shuffled([json.dumps(row) + "\n" for row in rows]))


def conllu():
    def sentence(label, words):
        return "".join(f"{i}\t{w}\t_\t{label}" + "\t_" * 6 + "\n" for i, w in enumerate(words, 1))

    documents = ("\n".join(sentence(y, words) for words in own) for y, own in texts())
    return write("a.conllu", "".join(f"# newdoc\n{text}\n" for text in documents))


def token_table():
    rows = [
        "".join(f"d{n},{n}.{s},{word},{y}\n" for word in words)
        for n, (y, sentences) in enumerate(texts())
        for s, words in enumerate(sentences)
    ]
    return write("a.csv", "doc_id,sentence_id,word,label\n" + shuffled(rows))


def span_texts():
    rows = []
    for label, sentences in texts():
        text = " ".join(" ".join(words).capitalize() + "." for words in sentences)
        rows.append(
            {"text": text, "label": [[*m.span(), label] for m in re.finditer(r"\w+", text)]}
        )
    return write("a.jsonl", "".join(json.dumps(row) + "\n" for row in rows))


def copies():
    once = [lines(label, sentences[:1]) for label, sentences in texts()]
    return write("a.txt", shuffled(once * 5))


SOURCES = {
    "by document": lambda: write("a.txt", "".join(f"-DOCSTART- O\n\n{lines(*t)}" for t in texts())),
    "groups by document": conllu,
    "by doc_id": token_table,
    "by note_id": lambda: records(lambda n, y, w: {"note_id": n, "tokens": w, "labels": [y] * 4}),
    "by text": span_texts,
    "distinct sentences": copies,
    "by Patient ID": lambda: write("a.csv", readings(["Patient ID", "trial"]).to_csv(index=False)),
}


@pytest.mark.parametrize("said", SOURCES)
def test_folds_dev_shares_and_searches_score_by_chance(ldcrf, said):
    flags = ["--train", *SOURCES[said](), *QUICKLY, "--l2", 0.1]
    assert said in ldcrf("train", *flags, "--folds", 2, "--out", "folds").err
    assert said in ldcrf("train", *flags, "--set", "dev_share=0.5", "--out", "run").err
    flags += ["--set", "dev_share=0.5"]
    assert said in ldcrf("tune", *flags, "--search", "seed=0", "--out", "search").err
    folds, run, search = (
        json.loads(Path(name).read_text())
        for name in ("folds/cross_validation.json", "run/metrics.json", "search/trials.json")
    )
    for scores in (folds["mean"], run["dev"], search["trials"][0]["scores"]):
        assert scores["f1"] < ABOVE_CHANCE


@pytest.mark.parametrize("said", ["by document", "groups by document"])
def test_no_document_is_in_two_folds(ldcrf, said):
    """Three folds take runs of sentences that would end inside the documents."""
    ldcrf("train", "--train", *SOURCES[said](), "--max-iter", 1, "--folds", 3, "--out", "folds")
    rows = map(json.loads, Path("folds/held_out.jsonl").read_text().splitlines())
    pairs = {(word, row["fold"]) for row in rows for word in row["tokens"]}
    assert len(pairs) == len(dict(pairs))


def test_files_and_wide_dividers_are_groups_if_there_are_enough(ldcrf):
    table = readings(["session", "take"]).query("session < 's2'").sort_values(["session", "take"])
    tables = [*table.groupby("session")][:3]
    files = [write(f"{n}.csv", own.to_csv(index=False))[0] for n, own in tables]
    table.to_csv("all.csv", index=False)
    apart, together = read(files)._files, read("all.csv")._files
    assert str(Grouping.of(apart, True, needed=3)) == "3 groups by file"
    assert str(Grouping.of(apart, True, needed=4)) == "9 recordings"
    assert str(Grouping.of(together, True, needed=4)) == "12 groups by session"


def test_without_groups_the_same_data_scores_far_above_chance(ldcrf):
    flags = ["--train", *token_table(), *QUICKLY, "--folds", 2, "--group-column", "none"]
    assert float(re.search(r"mean: F1 (\S+)", ldcrf("train", *flags).out)[1]) > 90


def test_any_column_can_name_the_groups(ldcrf):
    files = records(lambda n, y, words: {"ship": n, "tokens": words, "labels": [y] * 4})
    done = ldcrf("train", "--train", *files, *QUICKLY, "--folds", 2, "--group-column", "ship")
    assert "80 groups by ship" in done.err
    wrong = ldcrf("train", "--train", *files, "--group-column", "boat", status=1)
    assert "no column 'boat' for the groups" in wrong.err


def test_the_trials_on_text_score_by_chance(ldcrf):
    many = texts(sentences=3, words=26, groups=200)
    write("a.txt", "".join(f"-DOCSTART- O\n\n{lines(*text)}" for text in many))
    said = ldcrf("train", "--train", "a.txt", "--max-iter", 1, "--states", 1).err
    assert float(re.search(r"groups by document held out: F1 (\S+)", said)[1]) < ABOVE_CHANCE


def test_the_trials_on_recordings_score_by_chance(caplog, monkeypatch):
    monkeypatch.setattr("torch_ldcrf.training.recipes.recordings.trials._NETWORK_EPOCHS", 2)
    with caplog.at_level(logging.INFO, "torch_ldcrf"):
        train(readings(["subject", "trial"], 3), network="local", states=1, max_iter=1)
    assert "held-out groups by subject" in caplog.text
    assert float(re.search(r"tried local on readings: (\S+)%", caplog.text)[1]) < ABOVE_CHANCE


def test_an_audit_suggests_by_chance(ldcrf):
    suspects = audit(token_table(), top=400, folds=2)
    assert np.mean([one.given == one.suggested for one in suspects]) < ABOVE_CHANCE / 100


def test_a_subject_is_one_group_across_files_and_spellings(ldcrf):
    table = readings(["subject", "trial"])
    table[table.trial == 0].to_csv("a.csv", index=False)
    table[table.trial > 0].assign(subject=table.subject.str.upper()).to_csv("b.csv", index=False)
    assert str(Grouping.of(read(["a.csv", "b.csv"])._files, True)) == "80 groups by subject"
    said = ldcrf("train", "--train", "a.csv", "--test", "b.csv", "--l2", 1, *QUICKLY).err
    assert "80 of the 80 groups by subject in the test data are in the training data" in said


def test_more_folds_than_subjects_are_refused(ldcrf):
    readings(["subject", "trial"]).query("subject in ['s0', 's1']").to_csv("a.csv", index=False)
    said = ldcrf("train", "--train", "a.csv", "--folds", 3, status=1).err
    assert "cannot make 3 folds of 2 groups by subject" in said


@pytest.mark.parametrize("split", ["dev", "test"])
def test_training_data_is_not_scored_under_another_name(ldcrf, split):
    parts = [lines(*text) for text in texts()]
    write("all.txt", "".join(parts))
    write("part.txt", "".join(parts[:20]).upper())
    Path("link.txt").symlink_to("all.txt")
    for name, cause in [("link.txt", "is among the training files"), ("part.txt", "100% of it")]:
        assert cause in ldcrf("train", "--train", "all.txt", f"--{split}", name, status=1).err
    pairs = list(read("all.txt"))
    with pytest.raises(LDCRFError, match="copy of training data"):
        train(pairs, **{split: pairs})


def test_doubled_training_data_and_cut_recordings_hide_no_copy():
    pairs = [(words, [label] * 4) for label, own in texts() for words in own]
    with pytest.raises(LDCRFError, match="100% of it is a copy"):
        train(pairs * 2, test=pairs[:100])
    frames = np.random.default_rng(0).normal(size=(900, 2))
    labels = frames[:, 0] > 0
    with pytest.raises(LDCRFError, match="100% of it is a copy"):
        train([frames], [labels], test=([frames[600:]], [labels[600:]]))


def test_the_test_data_chooses_nothing_as_dev_data(ldcrf):
    write("b.txt", "to left\nsea right\n")
    flags = ["--train", *copies(), "--dev", "b.txt", "--test", "b.txt", *QUICKLY]
    assert "the dev data chooses no settings" in ldcrf("train", *flags).err
    assert "its own best iteration" in ldcrf("train", *flags, "--set", "patience=2", status=1).err
    assert "neither training nor test" in ldcrf("tune", *flags, status=1).err


def test_a_column_that_spans_several_recordings_is_a_group_under_any_name(ldcrf):
    readings(["who", "trial"]).sort_values(["who", "trial"]).to_csv("a.csv", index=False)
    assert str(Grouping.of(read("a.csv")._files, True)) == "80 groups by who"


def test_text_that_repeats_itself_may_repeat_in_the_test_data():
    random = np.random.default_rng(0)
    pairs = [(["to", f"port{n}"], ["O", "B-LOC"]) for n in random.integers(20, size=200)]
    assert train(pairs[:100], test=pairs[100:], max_iter=2).metrics["test"]["f1"] == 100


def test_training_data_that_says_when_to_stop_gives_no_dev_score(ldcrf):
    metrics = train(copies(), dev="a.txt", patience=2, max_iter=2).metrics
    assert "train" in metrics
    assert "dev" not in metrics
