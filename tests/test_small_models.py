"""Shrinking: what it keeps, and that the tagger, its scores and its file agree."""

import json
import random
import zlib
from pathlib import Path

import numpy as np
import pytest
from corpora_for_tests import as_columns, demo_pairs, demo_rows, inputs
from corpora_for_tests import train as train_demo
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays
from safetensors import safe_open
from safetensors.numpy import save_file

from torch_ldcrf import LDCRFError, Tagger, train
from torch_ldcrf.data.files.corpora import DEMO
from torch_ldcrf.engine.small_models import shrunk
from torch_ldcrf.sparse import packing, shrinking
from torch_ldcrf.storage.config_files import read_tree
from torch_ldcrf.tagger import engine_of

SENTENCES = inputs(demo_rows("test"))


def names_among_noise(sentences, seed=0):
    """Few words decide the labels. The many others make features that say nothing."""
    rng = random.Random(seed)
    letters = "abcdefghijklmnopqrstuvwxyz"
    rows = []
    for _ in range(sentences):
        rows.append(row := [["".join(rng.choices(letters, k=4)), "O"] for _ in range(12)])
        at = rng.randrange(11)
        row[at : at + 2] = [["mr", "O"], ["".join(rng.choices(letters, k=4)), "B-PER"]]
    return rows


def features(tagger):
    return len(engine_of(tagger).extractor)


def log_probs(tagger, sentences=SENTENCES):
    return [found.log_prob for found in tagger.decode(sentences)]


def test_a_run_with_no_settings_is_small_and_its_file_gives_its_scores(ldcrf):
    Path("train").write_text(as_columns(names_among_noise(4400)))  # to hold out 1,000 chunks
    Path("test").write_text(as_columns(test := names_among_noise(200, seed=1)))
    small = train("train", test="test", out="small")
    whole = train("train", test="test", out="whole", shrink=False)
    assert 0 < read_tree("small/config.toml")["train"]["shrink"] < 0.5
    sizes = [Path(run, "model.safetensors").stat().st_size for run in ("small", "whole")]
    assert sizes[0] < sizes[1] / 50
    assert small.metrics["test"]["f1"] >= whole.metrics["test"]["f1"] - 0.5 > 98

    words = [[word for word, _ in row] for row in test]
    assert Tagger.load("small").decode(words) == small.decode(words)
    Path("tagged").write_text(ldcrf("decode", "small", "test").out)
    assert json.loads(ldcrf("eval", "tagged", "--json").out)["f1"] == small.metrics["test"]["f1"]
    assert small.metrics["weights"] == small.model.weights.numel()


def test_held_out_data_keeps_the_features_that_a_task_needs():
    """Each word has its own label, which only that word's features can tell."""
    rng = random.Random(0)
    label_of = {f"{rng.getrandbits(40):x}": rng.choice("ABCD") for _ in range(3000)}
    X = [rng.choices(list(label_of), k=10) for _ in range(2200)]
    y = [[label_of[word] for word in row] for row in X]
    scores = [
        train(X[200:], y[200:], **keys).evaluate(X[:200], y[:200]).f1
        for keys in ({}, {"shrink": False}, {"shrink": 0.02})
    ]
    assert scores[0] > scores[1] - 0.3 > scores[2] + 5


def test_own_features_keep_every_weight_unless_asked():
    whole, asked = train_demo().tagger, train_demo(shrink=0.25).tagger
    assert len(np.unique(whole.model.weights)) > 500 > len(np.unique(asked.model.weights))
    assert features(asked) == pytest.approx(features(whole) / 4, abs=3)


def test_a_tiny_model_stays_whole_so_its_state_dict_fits_an_untrained_one():
    trained, fresh = train(demo_pairs()[:9]), Tagger.untrained(demo_pairs()[:9])
    fresh.model.load_state_dict(trained.model.state_dict())
    assert log_probs(fresh) == pytest.approx(log_probs(trained), abs=1e-4)


KINDS = [
    {},
    {"states": 2, "state_min_count": 1},
    {"states_by_label": {"O": 3}},
    {"supported": True},
    {"kind": "memm"},
    {"kind": "maxent"},
    {"features__0__label_pair": 1},
    {"order": 2, "features__0__label_pair": 2, "features__0__label_triple": 5},
]


@pytest.mark.parametrize("keys", KINDS, ids=str)
@pytest.mark.parametrize("share", [1.0, 0.5])
def test_the_kept_features_score_as_they_did(keys, share, monkeypatch, tmp_path):
    """With a fine step, only centring and renumbering are left, which must change nothing."""
    monkeypatch.setattr(shrinking, "_STEPS", 1 << 18)
    tagger = train_demo(max_iter=8, **keys).tagger
    engine = engine_of(tagger)
    small = Tagger(shrunk(engine, share))
    is_gone = ~np.isin(engine.extractor.names(), engine_of(small).extractor.names())
    assert is_gone.mean() == pytest.approx(1 - share, abs=0.02)
    weights = engine.weights()
    for scope, shape in engine.design.tables.items():
        cells = np.repeat(is_gone[shape.features], np.diff(shape.row_starts()))
        weights.segments[f"tables.{scope}"][cells] = 0
    tagger.save(tmp_path / "zeroed")
    small.save(tmp_path / "small")
    expected = pytest.approx(log_probs(Tagger.load(tmp_path / "zeroed")), abs=2e-3)
    assert log_probs(Tagger.load(tmp_path / "small")) == expected


def test_small_weights_of_large_numbers_stay():
    rng = random.Random(0)
    X = [[(f"w{rng.randrange(300)}", rng.uniform(-1e4, 1e4))] * 2 for _ in range(400)]
    y = [["up" if number > 0 else "down" for _, number in row] for row in X]
    keys = {"shrink": 0.1, "max_iter": 60}
    by_template = train(X, y, templates=["word[0]", "c1[0]|number"], **keys)
    dicts = [[{"word": word, "size": number} for word, number in row] for row in X]
    assert by_template.evaluate(X, y).accuracy > 99
    assert train(dicts, y, **keys).evaluate(dicts, y).accuracy > 99


def test_a_shrunk_model_that_is_trained_further_is_saved_exactly(tmp_path):
    tagger = train_demo(shrink=0.5).tagger
    tagger.model.weights[::3] *= 1.001
    tagger.save(tmp_path / "model")
    assert Tagger.load(tmp_path / "model").model.weights.equal(tagger.model.weights)


@given(
    weights=arrays(np.float32, 30, elements=st.floats(width=32, allow_nan=False))
    | arrays(np.float32, 30, elements=st.integers(-200, 200).map(lambda n: n / 64)),
    ids=arrays(np.int32, 9, elements=st.integers(0, 2**31 - 1)),
    keys=arrays(np.uint64, st.integers(0, 9)),
)
def test_packing_loses_nothing(weights, ids, keys):
    given = {"weights": weights, "tables.label.features": ids, "features.names": ids.view(np.uint8)}
    given["features.keys"] = keys
    found = packing.unpacked(*packing.packed(given, 1 / 64))
    assert {name: (a.dtype, a.tolist()) for name, a in found.items()} == {
        name: (a.dtype, a.tolist()) for name, a in given.items()
    }


@pytest.mark.parametrize("name", ["weights", "weights.others", "features.names", "features.keys"])
@pytest.mark.parametrize("damage", [lambda a: a[:-1], lambda a: np.roll(a.view(np.uint8), 1)])
def test_a_damaged_small_model_is_refused(name, damage, tmp_path):
    train_demo(shrink=0.5, max_iter=3).tagger.save(path := tmp_path / "model")
    with safe_open(path, "np") as file:
        metadata, stored = file.metadata(), {key: file.get_tensor(key) for key in file.keys()}  # noqa: SIM118
    assert zlib.decompress(stored["weights"])
    save_file(stored | {name: damage(stored[name]).copy()}, path, metadata)
    with pytest.raises(LDCRFError, match="damaged"):
        Tagger.load(path)


@pytest.mark.parametrize("value", [0, 1.5, -1, "small"])
def test_a_share_out_of_range_is_refused(value):
    with pytest.raises(LDCRFError, match=r"shrink.*above 0 and at most 1"):
        train(demo_pairs(), shrink=value)


def test_convert_reports_what_the_two_files_score(ldcrf, model_file):
    said = ldcrf("convert", model_file, "small", "--shrink", 0.005, "--test", DEMO / "test.txt")
    _, *rows = (line.replace(",", "").split() for line in said.out.splitlines())
    for (_, count, size, f1, _), path in zip(rows, [model_file, Path("small")], strict=True):
        tagger = Tagger.load(path)
        assert (int(count), int(size)) == (features(tagger), path.stat().st_size)
        assert f1 == f"{tagger.evaluate(DEMO / 'test.txt').f1:.2f}"
    assert float(rows[1][3]) < float(rows[0][3])


def test_convert_shrinks_another_tools_model(ldcrf):
    trained = Path(__file__).parent / "interchange/trained/crfpp.model"
    assert "pass labelled data" in ldcrf("convert", trained, "half", "--shrink", 0.5).err
    assert features(Tagger.load("half")) == pytest.approx(features(Tagger.load(trained)) / 2, abs=9)


def sized_words(seed):
    """Only a small weight on a large number tells the labels."""
    rng = random.Random(seed)
    X = [[(f"w{rng.randrange(9)}", rng.uniform(0, 2000)) for _ in range(4)] for _ in range(60)]
    return X, [["up" if size > 1000 else "down" for _, size in row] for row in X]


def as_dicts(X, y):
    return [[{"word": word, "size": size} for word, size in row] for row in X], y


def loss_of_accuracy(*paths):
    before, after = (Tagger.load(p).evaluate(*as_dicts(*sized_words(2))).accuracy for p in paths)
    assert before > 80
    return before - after


def test_convert_knows_which_features_had_values_in_training(ldcrf):
    train(*as_dicts(*sized_words(0))).save("whole")
    ldcrf("convert", "whole", "small", "--shrink")
    ldcrf("convert", "small", "smaller", "--shrink", 1)
    assert loss_of_accuracy("whole", "smaller") < 1


def test_a_feature_with_values_stays_exact_without_its_text(ldcrf):
    X, y = sized_words(0)
    templates = ["bias", "word[0] c1[0]|number"]
    train([*X, [("rare", 5000.0)]], [*y, ["up"]], templates=templates).save("whole")
    ldcrf("convert", "whole", "small", "--shrink", 0.1)
    whole, small = (
        ldcrf("inspect", name, "--dump").out.splitlines() for name in ("whole", "small")
    )
    assert (
        [line for line in small if "(key " in line]
        == [line for line in whole if "(key " in line]
        != []
    )


def test_a_model_that_cannot_tell_its_values_is_shrunk_only_with_data_that_does(ldcrf):
    train(*as_dicts(*sized_words(0))).save("foreign", "crfsuite")
    X, y = sized_words(1)
    rows = (zip(*pair, strict=True) for pair in zip(X, y, strict=True))
    Path("test").write_text(
        "\n".join("".join(f"{tag}\tword\\:{w}\tsize:{x}\n" for (w, x), tag in row) for row in rows)
    )
    Path("other").write_text("up\tlength:3\tb\n")
    for flags in ([], ["--test", "other", "--input-format", "crfsuite"]):
        said = ldcrf("convert", "foreign", "small", "--shrink", *flags, status=1).err
        assert "Pass --test" in said
    ldcrf("convert", "foreign", "small", "--shrink", "--test", "test", "--input-format", "crfsuite")
    assert loss_of_accuracy("foreign", "small") < 1


@pytest.mark.parametrize(
    "flags",
    [
        "convert out --label-column 1",
        "convert out --encoding cp1252",
        "convert out --encoder folder",
        "inspect --input-format columns",
        "inspect --sentence-column id",
        "inspect --max-unpacked-mb 5",
        "inspect --dump --triggers",
        "inspect --dump --top 3",
        "inspect FILE --dump",
    ],
)
def test_a_flag_that_would_do_nothing_is_refused(flags, ldcrf, model_file):
    verb, *rest = flags.split()
    said = ldcrf(verb, model_file, *rest, status=1).err
    assert all(flag in said for flag in rest if flag.startswith("--"))
