"""A model shows no word of fewer than three sentences, and answers as one that keeps them does."""

import contextlib
import json
import pickle
import zlib
from pathlib import Path

import numpy as np
import pytest
from corpora_for_tests import as_columns
from safetensors.numpy import load_file

from torch_ldcrf import Tagger, train
from torch_ldcrf.data.rare_words import RareWords
from torch_ldcrf.data.sentences import Column, Sentences
from torch_ldcrf.features.unnamed import shortened
from torch_ldcrf.tagger import engine_of

NAMES = ["Ada", "Ivo", "Rosa", "Karl"]
PORTS = ["Oslo", "Leith", "Hull", "Brest"]
ROWS = [
    *([(n, "B-PER"), ("sailed", "O"), ("to", "O"), (p, "B-LOC")] for n in NAMES for p in PORTS),
    [("Qxzvelsk", "B-PER"), ("sailed", "O"), ("to", "O"), ("to", "O"), ("Oslo", "B-LOC")],
    [("Qxzvelsk", "B-PER"), ("to", "O"), ("jq+wzk", "B-LOC")],
    [("Wvkjorn", "B-PER"), ("-zzyq", "O")] * 4,
    *[[("Xqjwell", "B-PER"), ("sailed", "O")]] * 5,
]
X, Y = ([[token[field] for token in row] for row in ROWS] for field in (0, 1))
PARTS_OF_RARE_WORDS = ["qxzv", "velsk", "jq+w", "wvkj", "zzyq", "xqjw", "jwell"]


def text_in(path):
    """All of a file's bytes, also those that are compressed."""
    data = path.read_bytes()
    for array in load_file(path).values() if path.suffix == ".safetensors" else ():
        with contextlib.suppress(zlib.error):
            data += zlib.decompress(array.tobytes())
    return data.decode("latin-1").lower()


def rare_words_in(text):
    return [part for part in PARTS_OF_RARE_WORDS if part in text.lower()]


def names(tagger):
    return engine_of(tagger).extractor.names()


@pytest.mark.parametrize(
    "keys",
    [
        {},
        {"shrink": 1},
        {"template": "template"},
        {"triggers": {"method": "induction", "min_gain": 0.0}, "templates": ["bias"]},
        {"cache_dir": ".", "piece_length": 3},
    ],
    ids=str,
)
def test_no_file_or_view_has_a_rare_word_and_the_answers_stay(keys, ldcrf):
    Path("train").write_text(as_columns(ROWS))
    Path("template").write_text('U0:%x[0,0]\nU1:%x[-1,0]/%X[0,0]\nU2:%m[0,0,"^....."]\nB\n')
    tagger = train("train", out="run", max_iter=5, **keys)
    kept = train("train", max_iter=5, keep_words=True, **keys)
    assert rare_words_in(str(names(kept)))

    views = [ldcrf("inspect", "run", *flags).out for flags in (["--dump"], ["--triggers"], [])]
    files = [text_in(path) for path in Path("run").iterdir() if path.is_file()]
    assert not rare_words_in("".join([*views, *files, pickle.dumps(tagger).decode("latin-1")]))
    assert "(key " in views[0]
    assert any(word in views[0].lower() for word in ("sailed", "rosa"))

    loaded = Tagger.load("run")
    assert loaded.decode(X) == tagger.decode(X) == kept.decode(X)
    assert [loaded.tag([words])[0] for words in X] == kept.tag(X)
    assert names(loaded) == names(tagger)


def test_a_word_of_three_sentences_is_shown_and_so_is_what_it_shares_with_a_rare_one():
    more = [[("Qxzvelsk", "B-PER")], [("Qxzvorn", "B-PER")]]
    pairs = [tuple(map(list, zip(*row, strict=True))) for row in ROWS + more]
    found = names(Tagger.untrained(pairs, templates=["word[0]", "word[0]|prefix:4"]))
    assert {"word[0]=Qxzvelsk", "word[0]|prefix:4=Qxzv"} <= {*found}
    assert "word[0]=Qxzvorn" not in found


def test_another_column_is_judged_by_its_own_values():
    tagged = [[(word, "Wvkjorn" if row is X[0] else "tag") for word in row] for row in X]
    found = names(Tagger.untrained(tagged, Y, templates=["*[0]"]))
    assert {"word[0]=Ada", "c1[0]=tag"} <= {*found}
    assert not rare_words_in(str(found))


def test_features_that_users_name_keep_their_names():
    tagger = train([[{"w": word, "": True} for word in row] for row in X], Y, max_iter=2)
    assert {"w:Qxzvelsk", ""} <= {*names(pickle.loads(pickle.dumps(tagger)))}


@pytest.mark.parametrize("shrink", [False, 1])
def test_a_model_without_its_words_starts_another_as_well(shrink, tmp_path):
    found = []
    for keep_words in (False, True):
        train(X, Y, max_iter=5, shrink=shrink, keep_words=keep_words).save(tmp_path / "first")
        found.append(Tagger.untrained(X, Y, init_from=tmp_path / "first"))
    assert found[0].model.weights.equal(found[1].model.weights)
    assert not rare_words_in(str(names(found[1])))


def test_a_stored_splitter_cuts_as_it_did_without_showing_its_words(tmp_path):
    records = [{"text": " ".join(words), "label": [[0, len(words[0]), "PER"]]} for words in X]
    records += [{"text": f"xqjwell{n} sailed", "label": [[0, 7, "PER"]]} for n in ("ab", "cd")]
    (tmp_path / "a.jsonl").write_text("\n".join(map(json.dumps, records)))
    for tagger, word, ends in [
        (train(tmp_path / "a.jsonl", max_iter=2), "xqjwellef", [7, 9]),
        (train(X, Y, max_iter=2), "(jq+wzk)", [1, 7, 8]),
    ]:
        tagger.save(path := tmp_path / "model.safetensors")
        assert not rare_words_in(text_in(path))
        assert engine_of(Tagger.load(path)).layout.splitter.ends(word) == ends


def test_sentences_are_counted_across_blocks_and_their_order_matters():
    blocks = [
        Sentences([Column.of(text)], np.array([0, 2, 4])) for text in ("abba", "abac", "bccb")
    ]
    rare = RareWords([0], [0])
    for block in blocks[:2]:
        rare.count(block)
    assert rare.flags(blocks[1])[0].tolist() == [False, True, False, True]
    rare.count(blocks[2])
    assert not rare.flags(blocks[1])[0].any()


def test_short_keys_stay_distinct():
    keys, bits = shortened(np.array([5, 5 + 2**44, 2**63 + 9], np.uint64), 64)
    assert (keys.tolist(), bits) == ([5, 5 + 2**44, 9], 45)
