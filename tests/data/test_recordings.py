"""Recordings are the same whichever way they come in."""

import logging
import re
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import torch
from recordings_for_tests import QUICK, as_csv, tones

from torch_ldcrf import LDCRFError, Tagger, read, train
from torch_ldcrf.data.files import text as text_files
from torch_ldcrf.tagger import engine_of

X, Y = tones(0, count=3, frames=60)
NAMES = ["low", "high"]
NUMBERS = (np.array(Y) == "high").astype(int)
CSV = as_csv(X, Y)


def frames():
    return [pd.DataFrame(one, columns=["s0", "s1"]) for one in X]


def stacked_frame():
    whole = pd.concat(frames(), keys=["a", "b", "c"], names=["subject", None])
    return whole.assign(label=np.ravel(Y))


FORMS = {
    "arrays": lambda: (list(X), Y),
    "lists": lambda: (X.tolist(), Y),
    "tensor": lambda: (torch.tensor(X, requires_grad=True), torch.tensor(NUMBERS)),
    "tensors": lambda: (list(torch.tensor(X)), list(torch.tensor(NUMBERS))),
    "a tensor a frame": lambda: ([list(one) for one in torch.tensor(X)], NUMBERS.tolist()),
    "a tensor a reading": lambda: ([list(map(tuple, one)) for one in torch.tensor(X)], Y),
    "whole floats": lambda: (X, NUMBERS.astype(float)),
    "frames": lambda: (frames(), list(map(pd.Series, Y))),
    "one frame": lambda: (stacked_frame().reset_index("subject"), None),
    "one frame with an index": lambda: (stacked_frame(), None),
    "one frame and y": lambda: (stacked_frame()[["s0", "s1"]], stacked_frame()["label"]),
}


@pytest.fixture(scope="module", params=[{}, QUICK], ids=["linear", "network"])
def trained(request):
    return request.param, train(X, Y, **request.param)


@pytest.mark.parametrize("form", FORMS)
def test_every_form_trains_tags_and_scores_alike(form, trained):
    keys, expected = trained
    inputs, labels = FORMS[form]()
    tagger = train(inputs, labels, label_names=NAMES, **keys)
    assert torch.equal(tagger.model.weights, expected.model.weights)
    assert tagger.decode(inputs) == expected.decode(X)
    assert tagger.evaluate(inputs, labels) == expected.evaluate(X, Y)


def test_a_file_is_like_the_arrays(trained, tmp_path):
    keys, expected = trained
    (path := tmp_path / "a.csv").write_text(CSV)
    tagger = train(path, **keys)
    assert tagger.decode(X) == tagger.decode(pd.read_csv(path)) == expected.decode(X)
    assert expected.evaluate(path) == expected.evaluate(X, Y)


def test_one_channel_and_one_recording_need_no_axis():
    expected = train(X[:1, :, :1], Y[:1]).decode(X[:1, :, :1])
    for signal in (X[0, :, 0], X[0, :, :1], torch.tensor(X[0, :, 0]), pd.Series(X[0, :, 0])):
        assert train(signal, Y[0]).decode(signal) == expected
    assert train(X[:1, :, 0].tolist(), Y[:1]).decode(X[:1, :, 0]) == expected
    assert train(X[0], Y[0]).tag(X[0]) == train(X[:1], Y[:1]).tag(X[:1])


def test_numbered_labels_are_named_by_their_digits_and_can_be_fixed():
    tagger = train(X, NUMBERS)
    assert tagger.labels == ["0", "1"]
    assert tagger.tag(X, allowed=NUMBERS) == NUMBERS.astype(str).tolist()


def test_a_data_frames_columns_go_by_name_and_its_clock_is_left_out(caplog):
    caplog.set_level(logging.INFO)
    timed = [one.assign(time=np.arange(60) / 50) for one in frames()]
    tagger = train(timed, Y)
    assert tagger.columns == ["s0", "s1"]
    assert "'time' (a clock)" in caplog.text
    assert tagger.decode([one[["s1", "s0"]] for one in timed]) == tagger.decode(X)
    with pytest.raises(LDCRFError, match="there is no column 's1'"):
        tagger.tag([one.rename(columns={"s1": "z"}) for one in frames()])


def with_value(array, value):
    changed = array.copy()
    changed[1, 7] = value
    return changed


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: train(X, NUMBERS[:, 1:]), "recording 0, frame 59: 60 frames but 59 labels"),
        (lambda: train(X, with_value(NUMBERS, -100)), "recording 1, frame 7: .*padding"),
        (lambda: train(X, with_value(NUMBERS * 1.0, 0.5)), "frame 7: .*whole number, got 0.5"),
        (lambda: train(with_value(X, np.inf), Y, **QUICK), "frame 7: .*found 'inf'"),
        (lambda: train(X, Y).tag(X.transpose(0, 2, 1)), r"expected \[frames, 2\].*\[2, 60\]"),
        (lambda: train(X[None], Y), r"expected \[recordings, frames, channels\]"),
        (lambda: train(frames()[0]), "has no labels"),
        (lambda: train(frames()[0], Y[0][1:]), "60 rows, but y has 59"),
    ],
)
def test_bad_arrays_are_named(call, message):
    with pytest.raises(LDCRFError, match=message):
        call()


def test_missing_readings_lie_between_their_neighbours_and_are_counted(trained, caplog):
    keys, _ = trained
    tagger = train(gaps := with_value(X, np.nan), Y, **keys)
    assert "recording 1, frame 7: column 'c0' has no reading here. In all, 2" in caplog.text
    filled = gaps.copy()
    filled[1, 7] = (X[1, 6] + X[1, 8]) / 2
    assert np.allclose(tagger.marginals(gaps)[1], tagger.marginals(filled)[1], rtol=1e-4, atol=0)


RANDOM = np.random.default_rng(0)
READINGS = RANDOM.normal(size=300).round(2)
WORDS = [f"w{number}" for number in RANDOM.integers(100, size=300)]


@pytest.mark.parametrize(
    ("columns", "roles"),
    [
        ([READINGS], ([0], [])),
        ([RANDOM.integers(2, size=300), RANDOM.integers(2, size=300)], ([0, 1], [])),
        ([READINGS, RANDOM.integers(4, size=300), ["a", "b"] * 150], ([0, 1], [1, 2])),
        ([(50 * np.sin(np.arange(300) / 9)).astype(int)], ([0], [])),
        ([RANDOM.integers(100, size=300)], None),
        ([WORDS, READINGS, READINGS], None),
        ([["a", "b"] * 150], None),
    ],
    ids=["signal", "pixels", "ids", "whole signal", "ids of words", "words", "letters"],
)
def test_what_is_a_recording(columns, roles):
    labels = ["a"] * 150 + ["b"] * 150
    layout = engine_of(Tagger.untrained([list(zip(*columns, strict=True))], [labels])).layout
    assert ((layout.channels, layout.ids) if layout.is_of_recordings else None) == roles


def test_booleans_are_channels_and_keep_their_spelling():
    flags = X > 0
    assert train(flags, Y, **QUICK).model.network is not None
    assert train(flags, Y).decode(flags) == train(flags.tolist(), Y).decode(flags)


@pytest.fixture
def reading(tmp_path, caplog):
    caplog.set_level(logging.INFO)

    def of(text, name="a.csv", **keys):
        (path := tmp_path / name).write_text(text)
        return list(read(path, **keys))

    return of


@pytest.mark.parametrize("name", ["subject", "Trial", "video_id", "Subject ID", "session"])
@pytest.mark.parametrize("file", ["a.csv", "a.txt"])
def test_a_column_of_recordings_divides_the_file(reading, name, file):
    found = reading(as_csv(X, Y, name), file)
    assert found == reading(CSV, sentence_column="recording")
    assert [labels for _, labels in found] == Y


def test_two_such_columns_both_divide_it(reading):
    rows = [f"{s},{t},{t + i / 7:.2f},a\n" for s in "12" for t in (1, 2) for i in range(5)]
    rows += [f"3,2,{i / 7:.2f},b\n" for i in range(5)]
    assert [len(row) for row, _ in reading("subject,trial,x,label\n" + "".join(rows))] == [5] * 5


def test_such_a_column_stays_an_input_in_text_or_when_it_is_asked_for(reading, tmp_path):
    assert len(reading("subject,term,label\n" + "s1,cat,N\ns1,sat,V\ns2,the,D\ns2,dog,N\n")) == 1
    assert len(reading(CSV, columns=["recording", "s0"])) == 1
    assert "recording" in train(tmp_path / "a.csv", templates=["recording[0]", "s0[0]|z"]).columns


@pytest.mark.parametrize("empty", ["", ",,,"])
def test_an_empty_row_inside_a_recording_is_left_out(reading, empty):
    lines = CSV.splitlines()
    assert reading("\n".join([*lines[:9], empty, *lines[9:]])) == reading(CSV)


@pytest.mark.parametrize("empty", ["", ","])
def test_so_it_is_where_no_column_names_the_recordings(reading, caplog, empty):
    assert len(reading(f"x,label\n0.1,a\n0.2,a\n{empty}\n0.3,b\n")) == 1
    assert "a.csv:5: the recording goes on after an empty row" in caplog.text


@pytest.mark.parametrize("spelling", ["\N{MINUS SIGN}" + r"\1", r"(\1)", r"\1-"])
def test_negative_readings_may_be_spelled_in_other_ways(reading, spelling):
    spelled, count = re.subn(r"(?<=,)-([\d.]+)(?=,)", spelling, CSV)
    assert count > 100
    assert reading(spelled) == reading(CSV)


def test_a_header_of_two_rows_is_refused(reading):
    with pytest.raises(LDCRFError, match="csv:1: the header has 2 rows"):
        reading("Who,Signals,,\n" + CSV.replace("s1", "s0", 1))


@pytest.mark.parametrize("gap", ["", "NaN"])
def test_a_clock_with_a_gap_is_still_left_out(reading, gap):
    rows = [f"{gap if i == 3 else i / 50},{i * 7 % 5}.5,a" for i in range(30)]
    without = [row.partition(",")[2] for row in rows]
    assert reading("\n".join(["time,x,label", *rows])) == reading("\n".join(["x,label", *without]))


@pytest.mark.parametrize("units", [",m/s²,[g],", "-,mV,mV,-", "id,1/s,%,class"])
def test_a_row_of_units_is_left_out_and_kept_in_the_answer(reading, caplog, ldcrf, units):
    header, rest = CSV.split("\n", 1)
    expected = reading(CSV)
    assert reading(f"{header}\n{units}\n{rest}") == expected
    assert "a.csv:2: read as a row of units" in caplog.text
    ldcrf("train", "--train", "a.csv", "--out", "run")
    Path("out.csv").write_text(ldcrf("decode", "run", "a.csv").out)
    assert pd.read_csv("out.csv").shape == (181, 5)
    assert "processed 180 tokens" in ldcrf("eval", "out.csv").out


def test_a_long_recording_is_read_in_parts_and_gets_no_advice_for_text(ldcrf, monkeypatch):
    Path("long.csv").write_text(as_csv(*tones(0, count=1, frames=10_500)))
    said = ldcrf("train", "--train", "long.csv", "--set", "network=none", "--out", "run").err
    assert "1 recording, 10,500 frames" in said
    assert not any(word in said for word in ("blank line", "sentence", "word", "token"))
    whole = ldcrf("decode", "run", "long.csv").out
    monkeypatch.setattr(text_files, "_READ_SIZE", 1000)
    assert ldcrf("decode", "run", "long.csv").out == whole
    assert [line.rpartition(",")[0] for line in whole.splitlines()] == (
        Path("long.csv").read_text().splitlines()
    )
