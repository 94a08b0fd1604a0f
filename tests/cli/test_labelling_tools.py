"""What ``decode`` and ``select`` write for labelling tools, and what those then export."""

import json
from pathlib import Path

import pytest

from torch_ldcrf import Tagger, read, train

NOTES = Path(__file__).parents[2] / "examples/harbour/notes.jsonl"
TEXTS = ["😀 Rosa Blom shipped 35t of wool to Nantes.", "Nothing happened today."]


@pytest.fixture(scope="module")
def harbour(tmp_path_factory):
    train(NOTES, out=(folder := tmp_path_factory.mktemp("harbour")))
    return folder


@pytest.fixture
def tasks(ldcrf, harbour):
    """From two files, in the order of TEXTS."""
    Path("a").write_text(f"{TEXTS[0]}\n\n", "utf-8")
    Path("b").write_text(TEXTS[1], "utf-8")

    def run(verb, tool):
        out = ldcrf(verb, harbour, "a", "b", "--format", tool, "--input-format", "text").out
        rows = json.loads(out) if tool == "label-studio" else map(json.loads, out.splitlines())
        return sorted(rows, key=lambda row: TEXTS.index(row.get("data", row)["text"]))

    return run


def assert_trains_as_corrected(rows):
    Path("export.jsonl").write_text("".join(json.dumps(row) + "\n" for row in rows))
    first, second = read("export.jsonl").labels
    assert [y for y in first if y != "O"] == ["B-SHIP", "I-SHIP", "B-TONNES", "B-PORT"]
    assert set(second) == {"O"}


@pytest.mark.parametrize("verb", ["decode", "select"])
def test_label_studio(tasks, harbour, verb):
    rows = tasks(verb, "label-studio")
    regions = rows[0]["predictions"][0]["result"]
    assert [region["value"] for region in regions] == [
        {"start": e.start, "end": e.end, "text": e.text, "labels": [e.type]}
        for e in Tagger.load(harbour).entities(TEXTS)[0]
    ]
    assert {(r["from_name"], r["to_name"], r["type"]) for r in regions} == {
        ("label", "text", "labels")
    }
    for row in rows:
        row["annotations"] = json.loads(json.dumps(row["predictions"]).replace("PERSON", "SHIP"))
    assert_trains_as_corrected(rows)


@pytest.mark.parametrize("verb", ["decode", "select"])
def test_prodigy(tasks, verb):
    rows = tasks(verb, "prodigy")
    for row in rows:
        tokens = row["tokens"]
        assert "".join(token["text"] + " " * token["ws"] for token in tokens) == row["text"]
        for span in row["spans"]:
            edges = tokens[span["token_start"]]["start"], tokens[span["token_end"]]["end"]
            assert edges == (span["start"], span["end"])
    rows[0]["spans"][0]["label"] = "SHIP"
    assert_trains_as_corrected(row | {"answer": "accept"} for row in rows)


@pytest.mark.parametrize("verb", ["decode", "select"])
def test_doccano(tasks, verb):
    rows = tasks(verb, "doccano")
    assert rows[0]["label"][0] == [3, 12, "PERSON"]  # The emoji counts twice.
    rows[0]["label"][0][2] = "SHIP"
    assert_trains_as_corrected({"id": n, **row, "Comments": []} for n, row in enumerate(rows))


def test_tokens_become_a_text_and_no_input_an_empty_array(ldcrf, harbour):
    Path("tokens").write_text("Ada\tO\nLund\tO\nsailed\tO\n\nIvo\tO\nMarsh\tO\n")
    out = ldcrf("decode", harbour, "tokens", "--format", "prodigy").out
    first, second = map(json.loads, out.splitlines())
    assert (first["text"], second["text"]) == ("Ada Lund sailed", "Ivo Marsh")
    assert [(span["start"], span["end"]) for span in first["spans"]] == [(0, 8)]
    Path("empty").touch()
    assert json.loads(ldcrf("decode", harbour, "empty", "--format", "label-studio").out) == []
    refusal = ldcrf("decode", harbour, "tokens", "--format", "prodigy", "-n", 2, status=1).err
    assert "no place for --nbest" in refusal


def test_split_gives_the_sentences_that_entities_tags(harbour):
    tagger = Tagger.load(harbour)
    sentences = tagger.split(" ".join(TEXTS))
    assert [sentences[0][4:6], sentences[1]] == [["35", "t"], ["Nothing", "happened", "today", "."]]
    chunks = [chunk[2:] for row in tagger.chunks(sentences) for chunk in row]
    entities = tagger.entities([" ".join(TEXTS)])[0]
    assert chunks == [(entity.type, pytest.approx(entity.confidence)) for entity in entities]
    assert tagger.split(" ") == []
