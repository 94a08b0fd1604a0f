"""Every gold span counts, whether or not labels on tokens can hold it."""

import json
import random
from pathlib import Path

import pytest

from torch_ldcrf import read, train

PORTS = ["Oslo", "Bergen", "Leith", "Nantes", "Ostend", "Hull"]


def write(name, rows):
    Path(name).write_text("".join(json.dumps(row) + "\n" for row in rows))
    return name


def nested(numbers):
    texts = (f"{n:02} to Bank of {PORTS[n % 6]} now" for n in numbers)
    return [{"text": t, "label": [[6, len(t) - 4, "ORG"], [14, len(t) - 4, "LOC"]]} for t in texts]


def test_every_route_misses_the_inner_spans(ldcrf):
    files = write("a.jsonl", nested(range(12))), write("b.jsonl", nested(range(12, 18)))
    tagger = train(files[0], test=files[1], out="run")
    Path("own.jsonl").write_text(ldcrf("decode", "run", files[1]).out)
    Path("full.jsonl").write_text(ldcrf("decode", "run", files[1], "--format", "jsonl").out)
    Path("tokens.txt").write_text(ldcrf("decode", "run", files[1], "--format", "conll").out)
    ldcrf("train", "--train", files[0], "--folds", 2, "--out", "folds")
    outputs = [["own.jsonl"], ["folds/held_out.jsonl"]]
    outputs += [[name, "--gold", files[1]] for name in ("full.jsonl", "tokens.txt")]
    scores = [json.loads(ldcrf("eval", *output, "--json").out) for output in outputs]
    scores += [tagger.metrics["test"], tagger.evaluate(files[1])]
    scores.append(json.loads(Path("folds/cross_validation.json").read_text())["mean"])
    assert {(own["precision"], own["recall"]) for own in scores} == {(100, 50)}
    assert scores[0]["confusions"] == [
        {"error": "missed", "gold": "LOC", "predicted": None, "count": 6}
    ]


def test_counts_are_those_of_sets_of_spans(ldcrf):
    draw = random.Random(0)

    def spans():
        starts = (draw.randrange(5) for _ in range(draw.randrange(5)))
        return {(3 * a, 3 * (a + draw.randrange(2)) + 2, draw.choice("AB")) for a in starts}

    sides = [(spans(), spans()) for _ in range(200)]
    rows = [
        {"text": f"ab cd ef gh ij kl {n}", "label": sorted(gold), "predicted": sorted(found)}
        for n, (gold, found) in enumerate(sides)
    ]
    scores = json.loads(ldcrf("eval", write("a.jsonl", rows), "--json").out)
    counts = [(len(gold), len(found), len(gold & found)) for gold, found in sides]
    assert [scores[key] for key in ("gold", "found", "correct")] == [
        *map(sum, zip(*counts, strict=True))
    ]


@pytest.mark.parametrize(
    ("name", "text"),
    [
        ("a.xml", "to <ORG>Bank of <LOC>Oslo</LOC></ORG> now\nin <LOC><i>Hull</i></LOC> now\n"),
        (
            "a.jsonl",
            '{"text": "to Oslo now", "label": [{"start": 3, "end": 7, "labels": ["ORG", "LOC"]}]}\n'
            '{"text": "in Hull now", "label": [{"start": 3, "end": 7, "labels": ["LOC"]}]}\n',
        ),
    ],
)
def test_tags_within_tags_and_second_labels_count(ldcrf, name, text):
    Path(name).write_text(text)
    scores = train(name).evaluate(name)
    assert (scores.gold, scores.correct) == (3, 2)


def test_words_without_a_tag_are_neither_learned_nor_scored(ldcrf):
    rows = [
        {"text": f"Ada left {PORTS[n % 6]}", "entities": ["U-PER", "O", "-" if n % 5 else "U-LOC"]}
        for n in range(30)
    ]
    tagger = train(write("a.jsonl", rows))
    assert read("a.jsonl").labels[1] == ["B-PER", "O", "<unlabelled>"]
    assert [entity.type for entity in tagger.entities(["Ada left Hull"])[0]] == ["PER", "LOC"]
    assert tagger.evaluate("a.jsonl").f1 == 100


def test_spans_lose_their_prefixes_beside_labels_that_have_none(ldcrf):
    Path("a.txt").write_text("the DET\nport NOUN\noffice NOUN\nshut VERB\n\n" * 3)
    write("b.jsonl", [{"text": "the ferry office !", "label": [[0, 3, "DET"], [4, 16, "NOUN"]]}])
    assert train(["a.txt", "b.jsonl"]).labels == ["DET", "NOUN", "VERB"]
