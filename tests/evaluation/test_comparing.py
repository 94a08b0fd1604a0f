import json
from itertools import product
from pathlib import Path

import numpy as np
import pytest

from torch_ldcrf.evaluation.significance import f1_difference_interval, f1_difference_p


def recordings(name, count, spoiled=0, subjects=None):
    """The tagger misses one run in each of the first ``spoiled`` recordings."""
    rows = ["subject,trial,x,label,predicted"]
    for number, frame in product(range(count), range(200)):
        gold = ["rest", "walk"][frame // 50 % 2]
        found = "rest" if number < spoiled and frame < 100 else gold
        rows.append(
            f"s{number * (subjects or count) // count},{number},{np.sin(frame):.3f},{gold},{found}"
        )
    Path(name).write_text("\n".join(rows) + "\n")
    return name


def test_frames_are_not_counted_as_independent(ldcrf):
    def compared(spoiled):
        files = recordings("a.csv", 8, spoiled), recordings("b.csv", 8)
        return json.loads(ldcrf("compare", *files, "--json").out)

    one, every = compared(1), compared(8)
    assert "mcnemar" not in one
    assert (one["p"], every["p"]) == (1, 2 / 2**8)
    assert one["f1_interval"][0] <= 0 < every["f1_interval"][0]


def test_too_few_groups_are_refused(ldcrf):
    files = recordings("a.csv", 8, 8, subjects=2), recordings("b.csv", 8, subjects=2)
    assert "it has 2 groups by subject" in ldcrf("compare", *files, status=1).err
    assert "over 8 recordings" in ldcrf("compare", *files, "--group-column", "none").out
    lone = recordings("a.csv", 1, 1), recordings("b.csv", 1)
    assert "it has 1 recording," in ldcrf("compare", *lone, status=1).err


def test_copies_of_a_sentence_count_once(ldcrf):
    for name, found in [("a.txt", "O"), ("b.txt", "B-LOC")]:
        Path(name).write_text(f"to O O\nOslo B-LOC {found}\n\n" * 50)
    assert "it has 1 distinct sentence," in ldcrf("compare", "a.txt", "b.txt", status=1).err


@pytest.mark.parametrize("groups", [6, 30])
def test_taggers_that_are_as_good_seldom_seem_to_differ(groups):
    random = np.random.default_rng(0)
    alarms = np.zeros(2)
    for _ in range(60):
        correct = random.binomial(100, random.uniform(0.6, 0.9, (2, groups)))
        first, second = np.stack([np.full_like(correct, 100)] * 2 + [correct], -1)
        low, high = f1_difference_interval(first, second)
        alarms += f1_difference_p(first, second) < 0.05, not low <= 0 <= high
    assert alarms.max() <= 7


@pytest.mark.parametrize(
    "command", [["eval", "b.txt", "--gold", "a.txt"], ["compare", "a.txt", "b.txt"]]
)
def test_files_of_other_words_are_refused(ldcrf, command):
    Path("a.txt").write_text("to O O\nOslo B-LOC B-LOC\n\nin O O\nHull B-LOC B-LOC\n")
    Path("b.txt").write_text("to O O\noslo B-LOC B-LOC\n\nin O O\nLeith B-LOC B-LOC\n")
    assert "b.txt:5: it has 'Leith' where a.txt:5 has 'Hull'" in ldcrf(*command, status=1).err


def test_a_file_without_predictions_is_not_scored(ldcrf):
    Path("a.txt").write_text("Ada PROPN\nleft VERB\nfor ADP\nOslo PROPN\n")
    assert "holds no gold labels, but 'Ada'" in ldcrf("eval", "a.txt", status=1).err


def test_spans_of_other_texts_are_refused(ldcrf):
    for name, port in [("a.jsonl", "Oslo"), ("b.jsonl", "Hull")]:
        Path(name).write_text(json.dumps({"text": f"to {port}", "label": [[3, 7, "LOC"]]}))
    assert (
        "text 1 is missing or another"
        in ldcrf("eval", "b.jsonl", "--gold", "a.jsonl", status=1).err
    )
