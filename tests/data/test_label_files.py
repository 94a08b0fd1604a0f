"""Signals in one file, and their labels in another."""

import csv
import json
from itertools import groupby
from pathlib import Path

import numpy as np
import pytest
import torch
from recordings_for_tests import QUICK, as_csv, tones
from sklearn.metrics import cohen_kappa_score, confusion_matrix

from torch_ldcrf import LDCRFError, Tagger, read, train

READINGS = np.random.default_rng(0).normal(size=(10, 2)).round(3).tolist()
EXPECTED = ["-", "-", "walk", "walk", "walk", "sit", "sit", "-", "-", "-"]  # at ten frames a second
TRACK = "0.200000\t0.500000\twalk\n0.500000\t0.700000\tsit\n"
pytestmark = pytest.mark.usefixtures("ldcrf")


def write(name, text):
    Path(name).parent.mkdir(exist_ok=True, parents=True)
    Path(name).write_text(text, "utf-8")
    return name


def signal(name="a.csv", clock=None, times=()):
    rows = [["x", "y"], *READINGS]
    rows = (
        [[time, *row] for time, row in zip([clock, *times], rows, strict=True)] if clock else rows
    )
    return write(name, "".join(",".join(map(str, row)) + "\n" for row in rows))


def labels(signals, files, **keys):
    return read(signals, labels=files, **{"background": "-"} | keys).labels


def regions(*rows):
    return [{"start": a, "end": b, "instant": False, "timeserieslabels": [y]} for a, b, y in rows]


def export(*rows):
    answers = [{"result": [{"from_name": "l", "value": v} for v in regions(*rows)]}]
    answers.append({"result": [], "was_cancelled": True})
    return json.dumps([{"data": {"csv": "/data/upload/3/0a1b2c3d-a.csv"}, "annotations": answers}])


BORIS = "Observation id,Media file,Subject,Behavior,Behavior type,Start (s),Stop (s),Duration (s)\n"
RAVEN = "Selection\tView\tChannel\tBegin Time (s)\tEnd Time (s)\tLow Freq (Hz)\tCall\n"
FILES = {
    "audacity": ("a.txt", TRACK),
    "audacity, with frequencies": ("a.txt", "0,2\t0,5\twalk\r\n\\\t-1\t633.5\r\n0,5\t0,7\tsit"),
    "spaces": ("a.lab", "0.2 0.5 walk\n0.5 0.7 sit\n"),
    "a table": ("A_labels.csv", "\ufefflabel;End;Start\nsit;0,7;0,5\n\nwalk;0,5;0,2\n"),
    "milliseconds": ("a.tsv", "startMs\tendMs\tclass\n200\t500\twalk\n500\t700\tsit\n"),
    "durations": ("a_events.tsv", "onset\tduration\ttrial_type\n.2\t.3\twalk\n.5\t.2\tsit\n"),
    "durations in their own unit": (
        "a.csv.txt",
        "onset,duration_ms,label\n.2,300,walk\n.5,200,sit",
    ),
    "merged cells": ("all.csv", "file,start,end,label\na.wav,.2,.5,walk\n,.5,.7,sit\n"),
    "ends placed by hand": ("labels.txt", "0.2\t0.56\twalk\t0.9\n0.5\t0.7\tsit\t0.8\n"),
    "frames": ("a.txt", "start_frame,end_frame,label\n2,5,walk\n5,7,sit\n"),
    "frames, with the last": ("a.txt", "start_frame,end_frame,label\n2,4,walk\n5,6,sit\n"),
    "by a column": ("all.csv", "recording,start,end,label\na,.2,.5,walk\nb,0,9,x\na,.5,.7,sit\n"),
    "elan": (
        "a.txt",
        "gait\t\t00:00:00.200\t0.2\t00:00:00.500\t0.5\t00:00:00.300\t0.3\twalk\n"
        "gait\t\t00:00:00.500\t0.5\t00:00:00.700\t0.7\t00:00:00.200\t0.2\tsit\n",
    ),
    "elan, in milliseconds": ("a.txt", "gait\tAda\t200\t500\twalk\ngait\tAda\t500\t700\tsit\n"),
    "boris": (
        "all.csv",
        BORIS + "1,C:\\v\\a.mp4,Ada,walk,STATE,.2,.5,.3\n1,C:\\v\\a.mp4,Ada,sit,STATE,.5,.7,.2\n",
    ),
    "raven": (
        "a.Table.1.selections.txt",
        RAVEN.replace("Call", "Annotation")
        + "1\tWaveform 1\t1\t0.2\t0.5\t0\twalk\n1\tSpectrogram 1\t1\t0.2\t0.5\t0\twalk\n"
        + "2\tWaveform 1\t1\t0.5\t0.7\t0\tsit\n",
    ),
    "label studio": ("project.json", export((2, 4, "walk"), (5, 6, "sit"))),
    "label studio, short": (
        "project.json",
        json.dumps([{"csv": "s3://b/a.csv", "l": regions((2, 5, "walk"), (5, 6, "sit"))}]),
    ),
    "one a line": ("a.txt", "\n\nwalk\nwalk\nwalk\nsit\nsit\n-\n-\n-\n"),
    "one a line, below a header": ("a.txt", "\n".join(["activity", *EXPECTED])),
    "flags": (
        "a.txt",
        "frame,walk,sit\n"
        + "".join(f"{n},{int(y == 'walk')},{int(y == 'sit')}\n" for n, y in enumerate(EXPECTED)),
    ),
}


@pytest.mark.parametrize("kind", FILES)
def test_every_kind_of_file_gives_the_same_labels(kind):
    assert labels(signal(), write(*FILES[kind]), frame_rate=10) == [EXPECTED]


@pytest.mark.parametrize(
    ("name", "times"),
    [
        ("time", [n / 10 for n in range(10)]),
        ("time_ms", range(0, 1000, 100)),
        ("Time (s)", [60 + n / 10 for n in range(10)]),
        ("timestamp", [1_700_000_000_000 + 100 * n for n in range(10)]),
        ("datetime", [f"2024-05-01 10:00:00.{n}00" for n in range(10)]),
        ("t", [0, 0.1, 0.2, 0.3, 0.4, 0.5, 0.6, 3.0, 3.1, 3.2]),
    ],
)
def test_a_clock_turns_seconds_into_frames(name, times):
    track = TRACK.replace("0.7", "3.0") if name == "t" else TRACK
    assert labels(signal("a.csv", name, times), write("a.txt", track)) == [EXPECTED]


def test_times_may_be_those_of_a_clock_that_starts_late():
    path = signal("a.csv", "time", [60 + n / 10 for n in range(10)])
    assert labels(path, write("a.txt", "60.2\t60.5\twalk\n60.5\t60.7\tsit\n")) == [EXPECTED]
    assert labels(path, write("p.json", export((60.2, 60.4, "walk"), (60.5, 60.6, "sit")))) == [
        EXPECTED
    ]


@pytest.mark.parametrize("name", ["a.npy", "a.csv", "a.dat"])
def test_signals_need_no_header(name):
    np.save(name, READINGS) if name == "a.npy" else np.savetxt(name, np.array(READINGS)[:, 0])
    assert labels(name, write("a.txt", TRACK), frame_rate=10) == [EXPECTED]


def test_files_of_one_name_are_matched_by_their_folders():
    signals = [signal("signals/train/a.csv"), signal("signals/test/a.csv")]
    files = [write("labels/test/a.txt", ""), write("labels/train/a.txt", TRACK)]
    assert labels(signals, files, frame_rate=10) == [EXPECTED, ["-"] * 10]


@pytest.mark.parametrize(
    ("files", "message"),
    [
        (
            {"a.txt": TRACK + "0.6\t0.9\trun\n"},
            r"a.txt:3: 'run' from 0.6 to 0.9 overlaps 'sit' .* line 2",
        ),
        ({"a.txt": TRACK + "0.8\t1.3\trun\n"}, r"a.txt:3: .* goes past the end .* a.csv"),
        ({"a.txt": "-1\t0.3\trun\n"}, r"a.txt:1: .* starts before"),
        ({"a.txt": TRACK + "0.9\t0.8\trun\n"}, r"a.txt:3: .* ends before it starts"),
        ({"a.txt": TRACK + "0.9\t0.9\trun\n"}, r"a.txt:3: .* is a point"),
        ({"a.txt": TRACK + "0.8\t0.9\t\n"}, r"a.txt:3: this interval has no label"),
        ({"a.txt": TRACK + "0.8\tnan\trun\n"}, r"a.txt:3: expected a time, found 'nan'"),
        ({"a.txt": "0.2\t0.O\twalk\n" + TRACK}, r"a.txt:1: expected a time, found '0.O'"),
        ({"a.txt": 'start,end,label\n"1",.2,.4,walk\n'}, r"a.txt:2: expected 3 cells"),
        ({"a.txt": "start,end,source_file\n.2,.4,x.wav\n"}, r"a.txt:1: found no column of labels"),
        ({"a.txt": "start_frame,duration_s,label\n2,1,a\n"}, r"a.txt:1: one of .* counts frames"),
        ({"a.txt": "gait\t\t0.2\t0.4\ta\nnotes\t\t0.5\t0.6\tb"}, r"a.txt:2: it has the tiers"),
        ({"a.txt": "frame,label\n0,a\n10,a\n2,b\n"}, r"a.txt:4: the rows are not in the order"),
        ({"b.txt": TRACK}, r"a.csv:2: no label file has the stem 'a'"),
        ({"a.txt": TRACK, "b.txt": TRACK}, r"b.txt:1: no recording has this label file's stem"),
        ({"a.txt": TRACK, "a.tsv": TRACK}, r"both a.txt and a.tsv have labels"),
        ({"a.txt": "walk\n" * 9}, r"a.txt:9: it has 9 labels, but there are 10 frames"),
        ({"a.txt": "walk,sit\n0,1\n1,1\n"}, r"a.txt:3: both 'walk' and 'sit' are set"),
        ({"a.eaf": "<?xml version='1.0'?>"}, r"a.eaf:1: this is XML"),
        ({"a.json": '[{"data":\n'}, r"a.json:2: not valid JSON"),
    ],
)
def test_what_does_not_fit_is_refused_with_its_line(files, message):
    with pytest.raises(LDCRFError, match=message):
        labels(signal(), [write(*pair) for pair in files.items()], frame_rate=10)


def test_recordings_are_matched_by_the_names_of_their_columns():
    rows = [f"0{s},{t},{x},{y}\n" for s in (1, 2) for t in (1, 2) for x, y in READINGS]
    table = "".join(f"{t},{s},0,1,s{s}t{t}\n" for s in (1, 2) for t in (1, 2))
    paths = (
        write("a.csv", "subject,trial,x,y\n" + "".join(rows)),
        write("b.csv", "trial,subject,start,end,label\n" + table),
    )
    assert [row[0] for row in labels(*paths, frame_rate=10)] == ["s1t1", "s1t2", "s2t1", "s2t2"]


def test_one_track_does_not_serve_two_files():
    with pytest.raises(LDCRFError, match=r"would serve both x/a.csv and y/a.csv"):
        labels([signal("x/a.csv"), signal("y/a.csv")], write("x/a.txt", TRACK), frame_rate=10)


def test_times_that_may_be_hours_or_minutes_are_refused():
    with pytest.raises(LDCRFError, match="hours and minutes, or minutes and seconds"):
        labels(signal(), write("a.txt", "01:00\t06:30\tsleep\n"), frame_rate=1 / 3600)


def test_a_corrected_track_reads_back_where_the_clock_starts_late(run, ldcrf):
    rows = "".join(f"{0.2 + n / 50},{a},{b}\n" for n, (a, b) in enumerate(tones(1)[0][0]))
    lines = ldcrf(
        "decode", "run", write("b.csv", "time,s0,s1\n" + rows), "--format", "audacity"
    ).out
    write("b.txt", "".join(line for line in lines.splitlines(True) if "low" not in line))
    assert labels("b.csv", "b.txt", background="low") == run[0].tag(tones(1)[0][:1])


def test_what_is_needed_or_of_no_use_is_named():
    track = write("a.txt", TRACK)
    with pytest.raises(LDCRFError, match=r"a.txt:1: .* Pass --frame-rate"):
        labels(signal("a.csv", "time", range(0, 1000, 100)), track)
    with pytest.raises(
        LDCRFError, match=r"has 10 frames a second, but the frame rate is given as 5"
    ):
        labels(signal("a.csv", "time_ms", range(0, 1000, 100)), track, frame_rate=5)
    with pytest.raises(LDCRFError, match="only the label 'walk'"):
        train(signal(), labels=write("a.txt", "0.2\t0.5\twalk\n"), frame_rate=10)
    with pytest.raises(LDCRFError, match="background is for label files"):
        train(*tones(0), background="-")
    with pytest.raises(LDCRFError, match="For data in memory, pass y"):
        train(*tones(0), labels=track)


def as_files(folder, X, y):
    """At 50 frames a second, with intervals for one label alone."""
    signals, tracks = [], []
    for number, (frames, own) in enumerate(zip(X, y, strict=True)):
        rows = "".join(f"{a},{b}\n" for a, b in frames)
        signals.append(write(f"{folder}/r{number}.csv", "s0,s1\n" + rows))
        runs = [(label, [*run]) for label, run in groupby(range(len(own)), own.__getitem__)]
        lines = (f"{r[0] / 50}\t{(r[-1] + 1) / 50}\t{y}\n" for y, r in runs if y == "high")
        tracks.append(write(f"{folder}/r{number}.txt", "".join(lines)))
    return signals, tracks


@pytest.fixture
def run():
    (signals, tracks), (test, gold) = as_files("train", *tones(0)), as_files("test", *tones(1))
    keys = {"labels": tracks + gold, "frame_rate": 50, "background": "low"}
    return train(signals, test=test, **keys, **QUICK, out="run"), test, gold


def test_files_give_the_model_of_their_table_and_the_config_repeats_it(run, ldcrf):
    expected = train(write("table.csv", as_csv(*tones(0))), **QUICK).model.weights
    assert torch.equal(run[0].model.weights, expected)
    ldcrf("train", "run/config.toml", "--out", "again")
    assert torch.equal(Tagger.load("again").model.weights, expected)


def test_every_door_gives_the_score_that_training_reported(run, ldcrf):
    tagger, test, gold = run
    reported = json.loads(Path("run/metrics.json").read_text())["test"]
    write("segments.csv", ldcrf("decode", "run", *test, "--format", "segments").out)
    rows = list(csv.DictReader(Path("segments.csv").read_text().splitlines()))
    found = [row["label"] for row in rows for _ in range(int(row["start"]), int(row["end"]))]
    truth = np.ravel(tones(1)[1])
    assert reported["accuracy"] == pytest.approx(100 * np.mean(truth == found))
    assert reported["kappa"] == pytest.approx(cohen_kappa_score(truth, found))
    assert [float(row["end_seconds"]) for row in rows] == [int(row["end"]) / 50 for row in rows]
    scores = json.loads(
        ldcrf("eval", "segments.csv", "--labels", *gold, "--background", "low", "--json").out
    )
    assert scores == tagger.evaluate(test, labels=gold) == scores | reported
    table = [[*row.values()] for row in scores["confusion_table"].values()]
    assert table == confusion_matrix(truth, found).tolist()
    write("one.csv", ldcrf("decode", "run", test[0]).out)
    flags = "--labels", gold[0], "--frame-rate", 50, "--json"
    covered = json.loads(ldcrf("eval", "one.csv", *flags).out)
    assert covered["tokens"] == tones(1)[1][0].count("high")


def test_tracks_and_segments_read_back_unchanged_and_replace_nothing(run, ldcrf):
    tagger, test, gold = run
    expected = tagger.tag(tones(1)[0])
    ldcrf("decode", "run", *test, "--format", "audacity", "--out", "tracks")
    assert read(test, labels=sorted(Path("tracks").iterdir()), frame_rate=50).labels == expected
    assert (
        ldcrf("decode", "run", test[0], "--format", "audacity").out
        == Path("tracks/r0.txt").read_text()
    )
    write("segments.csv", ldcrf("decode", "run", *test, "--format", "segments").out)
    assert read(test, labels="segments.csv").labels == expected
    before = Path(gold[0]).read_text()
    assert (
        "is not replaced"
        in ldcrf("decode", "run", *test, "--format", "audacity", "--out", "test", status=1).err
    )
    assert Path(gold[0]).read_text() == before
    assert "--out" in ldcrf("decode", "run", *test, "--format", "audacity", status=1).err


def test_a_recording_at_another_rate_is_refused(run, ldcrf):
    rows = "".join(f"{n / 100},{a},{b}\n" for n, (a, b) in enumerate(tones(1)[0][0]))
    cause = "this recording has 100 frames a second, but the model's have 50"
    assert (
        f"b.csv:2: {cause}"
        in ldcrf("decode", "run", write("b.csv", "time,s0,s1\n" + rows), status=1).err
    )
    assert cause in ldcrf("decode", "run", run[1][0], "--frame-rate", 100, status=1).err


def test_an_audit_names_the_signals_file(ldcrf):
    signals, tracks = as_files("a", *tones(0))
    flags = "--labels", *tracks, "--frame-rate", 50, "--background", "low", "--top", 1
    assert ldcrf("audit", *signals, *flags).out.split()[::5][:2] in [
        [f"a/r{n}.csv:2:", "frames"] for n in range(4)
    ]
