"""``select``, as a function and as a command."""

import json
import random
from pathlib import Path

import pytest
from corpora_for_tests import as_columns, demo_rows, inputs

from torch_ldcrf import LDCRFError, select, train
from torch_ldcrf.review import shortlist

NOTES = Path(__file__).parents[2] / "examples/harbour/notes.jsonl"
KNOWN = [json.loads(line)["text"] for line in NOTES.read_text("utf-8").splitlines()]
NEW = ["Zed Quorra Vang met Ulm near Tarn", "Xi of Brill wired Osk, Dray and Pell"]


@pytest.fixture(scope="module")
def harbour():
    return train(NOTES)


def test_the_first_pick_has_the_most_doubt_per_token(tagger):
    sentences = [
        row for row in inputs(demo_rows("test")) if len({w.lower() for w, _ in row}) == len(row)
    ]
    doubts = [1 - table.max(1).mean() for table in tagger.marginals(sentences)]
    picks = select(tagger, iter([[], *sentences]), top=5)
    assert picks[0].score == pytest.approx(max(doubts), abs=1e-5)
    assert all(pick.tokens == sentences[pick.sentence - 1] for pick in picks)
    assert [pick.score for pick in picks] == sorted((pick.score for pick in picks), reverse=True)


def test_copies_and_near_copies_give_way_to_other_sentences(harbour):
    near = [f"{NEW[0]} at {hour}" for hour in range(20)] + [f"{NEW[0]} {w}" for w in "abcdef"]
    pool = [*KNOWN, *[NEW[0]] * 20, *near, NEW[1]]
    assert sorted(pick.text[:3] for pick in select(harbour, pool, top=2)) == ["Xi ", "Zed"]


def test_a_small_pool_gives_its_distinct_sentences(harbour, caplog):
    assert sorted(pick.sentence for pick in select(harbour, NEW * 3, top=5)) == [0, 1]
    assert "only 2 distinct sentences" in caplog.text
    assert select(harbour, []) == []


def test_a_long_stream_is_pruned_without_losing_the_best(monkeypatch):
    rng = random.Random(0)
    sentences = [["".join(rng.choices("abcdef", k=2)) for _ in "abc"] for _ in range(3000)]
    stream = [(words, [random.Random(str(words)).random()] * 3) for words in sentences]
    found = []
    for spare in (10_000, 20):
        monkeypatch.setattr(shortlist, "_SPARE", spare)
        kept = shortlist.Shortlist(10)
        for number, (words, doubts) in enumerate(stream):
            kept.offer(words, doubts, number)
        found.append(kept.best(lambda _: True))
    assert found[0] == found[1]
    assert len(kept._entries) < 80


def test_the_command_gives_the_functions_picks_with_their_places(harbour, ldcrf):
    harbour.save("model")
    lines = [*KNOWN[:9], "", f"{KNOWN[9]} {NEW[0]}.", NEW[1]]
    Path("pool").write_text("\n".join(lines), "utf-8")
    out = ldcrf("select", "model", "pool", "--top", 2, "--format", "jsonl").out
    rows = list(map(json.loads, out.splitlines()))
    found = [(row["sentence"], row["line"], row["text"]) for row in rows]
    assert sorted(found) == [(10, 11, f"{NEW[0]}."), (11, 12, NEW[1])]
    for pool in ("pool", lines):
        assert [(p.sentence, p.line, p.text) for p in select(harbour, pool, 2)] == found
    for row, entities in zip(rows, harbour.entities([row["text"] for row in rows]), strict=True):
        assert row["label"] == [list(entity[:3]) for entity in entities]
    first = ldcrf("select", "model", "pool", "--top", 1).out
    assert first.startswith(f"pool:{found[0][1]}: sentence {found[0][0]}, score 0.")


def test_a_long_sequence_is_shortened_on_screen_but_whole_as_json(harbour, ldcrf):
    harbour.save("model")
    words = [f"word{number}" for number in range(300)]
    Path("pool").write_text(json.dumps({"tokens": words}))
    shown = ldcrf("select", "model", "pool").out
    assert shown.endswith(" ...\n")
    assert len(shown) < 600
    assert json.loads(ldcrf("select", "model", "pool", "--format", "jsonl").out)["tokens"] == words


def test_the_gold_labels_of_a_pool_make_no_difference(model_file, ldcrf):
    rows = demo_rows("test")
    Path("with").write_text(as_columns(rows))
    Path("without").write_text(as_columns(inputs(rows)))
    first, second = (
        ldcrf("select", model_file, name, "--top", 9).out for name in ("with", "without")
    )
    assert first.replace("with:", "without:") == second
    assert len(first.splitlines()) == 9


def test_a_model_of_feature_dicts_can_choose_too():
    tagger = train([[{"w": "a"}], [{"w": "b"}]] * 3, [["A"], ["B"]] * 3)
    pool = [[{"w": "a"}], [{"w": "new"}], [{"w": "b"}]]
    assert [pick.sentence for pick in select(tagger, pool, 3)] in ([1, 0, 2], [1, 2, 0])


@pytest.mark.parametrize(
    ("pool", "top", "message"),
    [
        (5, 1, "expected a path, strings or sentences, got int"),
        (["a", ["b"]], 1, "text 1: expected a string, got list"),
        (["a"], 0, "top must be a whole number"),
        ("missing.txt", 1, "missing.txt: cannot read"),
    ],
)
def test_bad_arguments_are_refused(harbour, pool, top, message):
    with pytest.raises(LDCRFError, match=message):
        select(harbour, pool, top)
