import json
import math
import shutil
from pathlib import Path

import pytest
from corpora_for_tests import ON_DEMO, as_columns, demo_rows, inputs, planted_cue
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

from torch_ldcrf.data.files.corpora import DEMO
from torch_ldcrf.storage.config_files import read_tree, validated

TRAIN, TEST = DEMO / "train.txt", DEMO / "test.txt"
ROWS = demo_rows("test")[:3]
QUICK = "--max-iter", 10


def write(name, text, encoding="utf-8"):
    Path(name).write_text(text, encoding)
    return name


def test_train_decode_and_eval_agree_and_the_config_repeats_the_run(ldcrf):
    assert "iteration 10 " in ldcrf("train", "--out", "run").err
    metrics = json.loads(Path("run/metrics.json").read_text())
    assert {"objective", "iterations", "seconds", "stop_reason", "dev"} < set(metrics)
    assert metrics["test"]["f1"] > 90
    output = ldcrf("decode", "run/model.safetensors", TEST).out
    assert [line.rpartition(" ")[0] for line in output.split("\n")] == TEST.read_text().split("\n")
    assert (
        json.loads(ldcrf("eval", write("out", output), "--json").out)["f1"] == metrics["test"]["f1"]
    )
    events = EventAccumulator("run").Reload()
    assert set(events.Tags()["scalars"]) == {
        "train/loss",
        "train/gradient_norm",
        "train/seconds",
        "dev/f1",
    }
    assert (events.Tags()["images"], events.Tags()["tensors"]) == (
        ["transitions"],
        ["settings/text_summary"],
    )
    ldcrf("train", "run/config.toml", "--out", "again")
    assert (
        Path("again/model.safetensors").read_bytes() == Path("run/model.safetensors").read_bytes()
    )


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["--train", "absent"], "absent: cannot read"),
        (["--train", "empty"], "empty: the file is empty"),
        (["--train", "ragged"], "ragged:2: expected 2 columns"),
        ([*ON_DEMO, "--template", "template"], "template:1: %x[0,2] names column 2"),
        (["--device", "cuda:99"], "no such CUDA GPU"),
        (["typo.toml"], "typo.toml:3: unknown key 'model.sates'. Did you mean 'states'?"),
        (["broken.toml"], "broken.toml:1: not valid TOML"),
        (["--states", "0"], "model.states"),
        (["--set", "train.states=2"], "Did you mean 'model.states'?"),
        ([*ON_DEMO, "--states", "5000"], "the limits are"),
    ],
    ids=str,
)
def test_a_failed_run_says_why_in_one_line_and_damages_nothing(
    ldcrf, model_file, arguments, message
):
    for name, text in {
        "empty": "",
        "ragged": "a X\nb c Y\n",
        "template": "U:%x[0,2]",
        "typo.toml": "[model]\n\nsates = 2",
        "broken.toml": "a = = 1",
    }.items():
        write(name, text)
    Path("run").mkdir()
    shutil.copy(model_file, "run")
    assert (
        message
        in ldcrf("train", *arguments, "--out", "run", "--overwrite", status=1).err.splitlines()[-1]
    )
    assert [path.read_bytes() for path in Path("run").iterdir()] == [model_file.read_bytes()]


def test_a_folder_is_not_overwritten_or_resumed_with_other_data(ldcrf):
    command = "train", "--train", write("data", as_columns(ROWS)), "--out", "run", *QUICK
    ldcrf(*command, "--resume")
    assert "holds another run" in ldcrf(*command, status=1).err
    assert "train.l2 changed" in ldcrf(*command, "--resume", "--l2", 7, status=1).err
    write("data", as_columns(ROWS[:2]))
    assert "training data changed" in ldcrf(*command, "--resume", status=1).err


def test_a_config_saved_on_windows_finds_its_files(ldcrf):
    Path("dé").mkdir()
    write("dé/données.txt", as_columns(ROWS))
    config = write("dé/c.toml", "[data]\r\ntrain = 'données.txt'\r\n", "utf-16")
    assert "3 sentences" in ldcrf("train", config, *QUICK).err


def test_decode_keeps_markers_and_needs_no_gold_column(ldcrf, tagger, model_file):
    text = "-DOCSTART- -X-\n\n" + as_columns(inputs(ROWS))
    tagged = [
        [[*token, y] for token, y in zip(*pair, strict=True)]
        for pair in zip(inputs(ROWS), tagger.tag(inputs(ROWS)), strict=True)
    ]
    assert ldcrf("decode", model_file, write("in", text)).out == "-DOCSTART- -X-\n\n" + as_columns(
        tagged
    )
    assert ldcrf("decode", model_file, write("in", "")).out == ""
    assert (
        "in:1: expected 3 columns" in ldcrf("decode", model_file, write("in", "a\n"), status=1).err
    )


def test_layouts_with_probabilities(ldcrf, tagger, model_file):
    (ranked,), command = (
        tagger.nbest(inputs(ROWS[:1]), 2),
        ("decode", model_file, write("in", as_columns(ROWS[:1]))),
    )
    lines = ldcrf(*command, "-n", 2).out.split("\n")
    assert [line for line in lines if line.startswith("# ")] == [
        f"# {i} {math.exp(r.log_prob):f}" for i, r in enumerate(ranked)
    ]
    assert lines[1] == "\t".join([*ROWS[0][0], ranked[0].labels[0]])
    header, first, *_ = ldcrf(*command, "-v2").out.split("\n")
    assert header == f"# {math.exp(ranked[0].log_prob):f}"
    assert first.split("\t")[3] in first.split("\t")[4:]
    assert sum(float(cell.split("/")[1]) for cell in first.split("\t")[4:]) == pytest.approx(
        1, abs=1e-4
    )
    record = json.loads(ldcrf(*command, "--format", "jsonl").out)
    assert (record["tokens"], record["labels"], record["proven"]) == (
        [t[0] for t in ROWS[0]],
        ranked[0].labels,
        True,
    )
    assert record["chunks"][0]["confidence"] <= record["confidences"][0] + 1e-5


def test_fixed_labels_and_the_count_of_unproven_sentences(ldcrf, model_file):
    output = ldcrf("decode", model_file, write("in", "the DT B-VP\ncat NN ?\n"), "--constrain").out
    assert output.startswith("the DT B-VP B-VP\n")
    assert (
        "1 of 1 sentences"
        in ldcrf("decode", model_file, write("in", "x y\n" * 30), "--max-steps", 1).err
    )


@pytest.mark.parametrize(
    ("name", "text", "answer"),
    [
        (
            "a.jsonl",
            '{"tokens": ["x", "y"], "tags": [0, 1]}\n',
            '{"tokens": ["x", "y"], "tags": [0, 1], "predicted": [0, 1]}\n',
        ),
        ("a.csv", "word;tag\nx;A\ny;B\n", "word;tag;predicted\nx;A;A\ny;B;B\n"),
        ("a.txt", "A\tw=x\nB\tw=y\n", "A\tA\nB\tB\n"),
        ("a.txt", "New York\tA\ny\tB\n", "New York\tA\tA\ny\tB\tB\n"),
    ],
)
def test_decode_answers_in_the_format_it_was_given(ldcrf, name, text, answer):
    ldcrf("train", "--train", write(name, text), "--out", "run", *QUICK)
    assert ldcrf("decode", "run/model.safetensors", name).out == answer
    assert "accuracy: 100.00%" in ldcrf("eval", write(name, answer)).out


def test_triggers_plain_text_and_cross_validation(ldcrf):
    command = (
        "train",
        "--train",
        write("data", as_columns(planted_cue(80))),
        "--set",
        "triggers={}",
        "--out",
        "run",
    )
    assert "mean: F1 100.00" in ldcrf(*command, "--folds", 2).out
    ldcrf(*command)
    assert "=return" in ldcrf("inspect", "run/model.safetensors", "--triggers").out.split("\n")[0]
    assert (
        ldcrf("decode", "run/model.safetensors", write("in", "return w1 w2 w3 june\n")).out
        == "return/O w1/O w2/O w3/O june/B-back\n"
    )


def test_compare(ldcrf):
    first, second = (
        write(name, "".join(f"a{n} B-X {y}\n\n" for n in range(6)) + "b O O\n")
        for name, y in [("a", "O"), ("b", "B-X")]
    )
    assert ldcrf("compare", first, second).out.count("p = 0.031") == 2
    assert json.loads(ldcrf("compare", first, second, "--json").out)["f1_interval"] == [100, 100]
    assert "sentence 1" in ldcrf("compare", first, write("c", "a O O\nb O O\n"), status=1).err


def test_tune_resumes_and_writes_the_best_config(ldcrf):
    command = "tune", "--train", TRAIN, *QUICK, "--out", "search", "--search"
    first = ldcrf(*command, "l2=1e5").out
    saved = json.loads(Path("search/trials.json").read_text())
    del saved["identity"]["settings"]["stages"]  # as a release without that key wrote it
    Path("search/trials.json").write_text(json.dumps(saved))
    assert ldcrf(*command, "l2=1e5,0.2", "--resume").out.startswith(first.split("\n")[0])
    assert validated(read_tree("search/best.toml"), "best").train.l2 == 0.2
    assert sorted(path.name for path in Path("search").glob("trial-*")) == ["trial-1", "trial-2"]
    assert EventAccumulator("search/trial-2").Reload().PluginTagToContent("hparams")


def test_inspect_keeps_tokens_as_text(ldcrf):
    rows = [[["<script>", "[red]", "B-<b>"], ["\x1b[2J", "X", "O"]]] * 12
    flags = "--states", 2, "--set", "keep_words=true", "--out", "run", *QUICK
    ldcrf("train", "--train", write("data", as_columns(rows)), *flags)
    command = "inspect", "run/model.safetensors", "data"
    shown = ldcrf(*command).out + ldcrf("inspect", "run", "--dump").out
    assert "<script>/[red] 1.00" in shown
    assert "\x1b" not in shown
    ldcrf(*command, "--html", "page.html")
    page = Path("page.html").read_text("utf-8")
    assert "&lt;script&gt;" in page
    assert not any(text in page for text in ("<script", "<b>", "http"))


@pytest.mark.parametrize("labels", [("False", "True"), ("007", "1e3")])
def test_inspect_spells_labels_as_the_data_does(ldcrf, labels):
    rows = [[[word, label] for word, label in zip("ab", labels, strict=True)]] * 12
    ldcrf("train", "--train", write("data", as_columns(rows)), "--out", "run", *QUICK)
    table = ldcrf("inspect", "run").out.split("\n\n")[1].splitlines()[3:]
    assert {cell for line in table for cell in line.split()[:2]} == {*labels}


def test_several_files_keep_their_sentences_apart(ldcrf, model_file):
    files = write("empty", ""), write("a", "cats NNS"), write("b", "dogs NNS\n")
    assert ldcrf("decode", model_file, *files).out == "cats NNS B-NP\n\ndogs NNS B-NP\n"
