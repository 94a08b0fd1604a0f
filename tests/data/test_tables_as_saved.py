"""Tables as other programs save them, and the slips that must not pass in silence."""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from torch_ldcrf import LDCRFError, read, train

ROWS = np.arange(360)
CLASSES = ROWS // 10 % 3
NAMES = np.array(["rest", "walk", "run"])[CLASSES]
X, Y = (np.random.default_rng(0).normal(size=(2, len(ROWS))) + 6 * CLASSES).round(2)
TABLE = pd.DataFrame({"recording": ROWS // 120, "x": X, "y": Y, "label": NAMES})


def reading(text):
    Path("a.csv").write_text(text, "utf-8")
    corpus = read("a.csv")
    return corpus.columns, list(corpus)


def saved(frame):
    return frame.to_csv(index=False)


@pytest.fixture(autouse=True)
def _own_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.mark.parametrize(
    "text",
    [
        TABLE.to_csv(index_label=False),
        "# " + saved(TABLE),
        saved(TABLE.assign(x=TABLE["x"].map("{} g".format))),
        saved(TABLE.rename(columns={"recording": "night"})),
        saved(TABLE.assign(run=(NAMES == "run") * 1, rest=(NAMES == "rest") * 1)),
        saved(TABLE.assign(activity_id=np.where(ROWS == 7, np.nan, CLASSES))),
        saved(TABLE.assign(activity_id=np.where(ROWS == 7, 2, CLASSES))),
        saved(TABLE.assign(second=np.roll(NAMES, 2))),
        saved(TABLE.assign(detail=pd.Series(NAMES) + np.where(ROWS % 10 < 5, " a", " b"))),
    ],
    ids=["R", "NumPy", "unit", "night", "flags", "gap", "slip", "second rater", "finer"],
)
def test_it_is_read_as_the_clean_table(text):
    assert reading(text) == reading(saved(TABLE))


@pytest.mark.parametrize("code", [-9999, -999.25])
def test_a_code_for_no_reading_is_a_gap_unless_readings_lie_around_it(code):
    def with_holes(readings, hole):
        return reading(saved(TABLE.assign(x=np.where(ROWS % 7 == 3, hole, readings))))

    assert with_holes(X, code) == with_holes(X, np.nan)
    assert with_holes(X + code, code) != with_holes(X + code, np.nan)


@pytest.mark.parametrize("last", [{"subject": ROWS // 120}, {"pulse": 60 + ROWS * 7 % 15}])
def test_a_doubtful_last_column_is_not_taken_for_the_label(last):
    frame = pd.DataFrame({"x": X, "y": Y, "activity": NAMES} | last)
    with pytest.raises(LDCRFError, match="or 'activity'"):
        train(frame)


def test_a_runs_config_leaves_out_what_the_run_did(ldcrf):
    TABLE.assign(time=ROWS / 50).to_csv("a.csv", index=False)
    first = train("a.csv", out="run")
    assert train(config="run/config.toml").columns == first.columns == ["x", "y"]
    for arguments in (["run/config.toml"], ["--train", "a.csv"]):
        assert "finished already" in ldcrf("train", *arguments, "--out", "run", "--resume").err


def test_an_extra_column_does_not_shift_unnamed_channels(ldcrf):
    readings = np.column_stack([X, Y])
    (tagger := train(readings, CLASSES[:, None])).save("model")
    timed = pd.DataFrame({"time": ROWS / 50, "x": X, "y": Y})
    assert tagger.tag(timed) == tagger.tag(readings)
    with pytest.raises(LDCRFError, match="2 unnamed channels, got z, x, y"):
        tagger.tag(pd.DataFrame({"z": X[::-1], "x": X, "y": Y}))
    np.savetxt("a.csv", np.column_stack([X[::-1], readings]), delimiter=",")
    assert "expected" in ldcrf("decode", "model", "a.csv", status=1).err


@pytest.mark.parametrize("kind", ["label first", "no header", "own mark"])
def test_eval_gives_the_score_of_training(ldcrf, kind):
    labels = np.where(ROWS % 5 == 0, 9 if kind == "own mark" else -1, CLASSES)
    flags, scoring = [], []
    if kind == "no header":
        np.savetxt("a.csv", np.column_stack([X, Y, labels]), delimiter=",")
    elif kind == "label first":
        pd.DataFrame({"facies": labels, "x": X, "y": Y}).to_csv("a.csv", index=False)
        flags = ["--label-column", "facies"]
    else:
        TABLE.assign(label=labels).to_csv("a.csv", index=False)
        flags, scoring = ["--set", "unknown_label=9"], ["--unlabelled", "9"]
    lines = Path("a.csv").read_text().splitlines(True)
    Path("new.csv").write_text("".join(lines[:100]))
    Path("a.csv").write_text("".join(lines[:1] + lines[100:]))
    ldcrf("train", "--train", "a.csv", "--test", "new.csv", "--out", "run", *flags)
    Path("b.csv").write_text(ldcrf("decode", "run", "new.csv").out)
    expected = json.loads(Path("run/metrics.json").read_text())["test"]["accuracy"]
    assert json.loads(ldcrf("eval", "b.csv", "--json", *scoring).out)["accuracy"] == expected > 95


def test_texts_are_found_beside_their_names_and_keep_their_own_labels(ldcrf):
    tagger = train([["Ada", "left"], ["Ivo", "left"]], [["B-PER", "O"]] * 2)
    texts = ["Ada left early", "then Ivo left"]
    frame = pd.DataFrame({"document": ["a.txt", "b.txt"], "body": texts, "label": "glad"})
    assert tagger.entities(frame) == tagger.entities(texts)
    assert tagger.entities(pd.Series([*texts, None])) == [*tagger.entities(texts), []]
    with pytest.raises(LDCRFError, match="Pass it to entities"):
        tagger.tag(pd.DataFrame({"text": texts}))
    tagger.save("model")
    frame.to_csv("a.csv", index=False)
    assert '"own_label": "glad"' in ldcrf("decode", "model", "a.csv", "--format", "jsonl").out
