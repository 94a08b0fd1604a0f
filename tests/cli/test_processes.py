"""What only a real process can show: signals, pipes, locales, limits and several workers."""

import json
import os
import re
import resource
import signal
import socket
import subprocess
import sys
from pathlib import Path

import pytest
from corpora_for_tests import ON_DEMO, as_columns, loose_ends

from torch_ldcrf import Tagger
from torch_ldcrf.data.files.corpora import DEMO
from torch_ldcrf.storage.model_files import read_model

LDCRF = [sys.executable, "-m", "torch_ldcrf"]
LONG_RUN = [
    "train",
    *ON_DEMO,
    "--states",
    "2",
    "--max-iter",
    "60",
    "--set",
    "algorithm=adagrad",
    "--set",
    "tolerance=0",
    "--set",
    "batch_size=8",
    "--set",
    "eval_every=100",
]


def start(*arguments, **options):
    return subprocess.Popen(
        [*LDCRF, *map(str, arguments)],
        stdout=subprocess.PIPE,
        stderr=subprocess.PIPE,
        text=True,
        **options,
    )


def losses(log):
    return [float(loss) for loss in re.findall(r"loss (\S+)", log)]


def test_help_does_not_import_torch():
    done = subprocess.run(
        [sys.executable, "-X", "importtime", *LDCRF[1:], "--help"], capture_output=True, text=True
    )
    assert "decode" in done.stdout
    assert not re.search(r"\| +(torch|numba)$", done.stderr, re.M)


def test_stopped_and_killed_runs_resume_to_the_same_model(ldcrf):
    ldcrf(*LONG_RUN, "--out", "whole")
    for kind, status in [(signal.SIGTERM, 130), (signal.SIGKILL, -9)]:
        with start(*LONG_RUN, "--out", "broken", "--resume") as process:
            assert any(line.startswith("iteration") for line in process.stderr)
            process.send_signal(kind)
            assert process.wait() == status
        assert Tagger.load("broken/model.safetensors").labels
    assert "resuming after" in ldcrf(*LONG_RUN, "--out", "broken", "--resume").err
    assert (
        Path("broken/model.safetensors").read_bytes()
        == Path("whole/model.safetensors").read_bytes()
    )


def test_a_failed_write_keeps_the_earlier_model(ldcrf):
    ldcrf("train", *ON_DEMO, "--out", "run", "--max-iter", 2)
    before = Path("run/model.safetensors").read_bytes()
    process = start(
        "train",
        "--out",
        "run",
        "--overwrite",
        preexec_fn=lambda: resource.setrlimit(resource.RLIMIT_FSIZE, (60_000, 60_000)),
    )
    log = process.communicate()[1]
    assert process.returncode == 1
    assert "cannot write" in log.splitlines()[-1]
    assert Path("run/model.safetensors").read_bytes() == before
    assert not list(Path("run").glob(".*"))


def test_decode_answers_as_it_reads_in_any_locale_and_ends_quietly(model_file):
    environment = os.environ | {"LC_ALL": "C", "PYTHONUTF8": "0", "PYTHONCOERCECLOCALE": "0"}
    with start(
        "decode", model_file, stdin=subprocess.PIPE, env=environment, encoding="utf-8"
    ) as process:
        print("Café NN\n", file=process.stdin, flush=True)
        assert process.stdout.readline() == "Café NN B-NP\n"
        process.stdout.close()
        print("more NN\n", file=process.stdin, flush=True)
        assert process.wait() == 0
        assert "Error" not in process.stderr.read()


def test_training_goes_on_when_nobody_reads_its_log(tmp_path):
    with start("train", *ON_DEMO, "--out", tmp_path, "--max-iter", 3) as process:
        process.stderr.readline()
        process.stderr.close()
        assert process.wait() == 0
    assert Tagger.load(tmp_path).labels


def workers(*arguments):
    with socket.create_server(("127.0.0.1", 0)) as free:
        shared = {
            "WORLD_SIZE": "2",
            "MASTER_ADDR": "127.0.0.1",
            "MASTER_PORT": str(free.getsockname()[1]),
        }
    return [start(*arguments, env=os.environ | shared | {"RANK": str(rank)}) for rank in range(2)]


@pytest.mark.parametrize(
    "keys",
    [
        ["states=2", "dropout=0.1", "min_support=2"],
        ["triggers={rounds=1, min_gain=0.1}", "transitions='seen'"],
    ],
    ids=["latent", "triggers"],
)
def test_two_workers_follow_one(ldcrf, keys):
    command = ["train", "--train", DEMO / "train.txt", "--max-iter", 10, "--set=algorithm=lbfgs"]
    command += [f"--set={key}" for key in keys]
    first, second = (process.communicate()[1] for process in workers(*command, "--out", "two"))
    assert losses(first) == pytest.approx(
        losses(ldcrf(*command, "--out", "one").err), rel=1e-4, abs=0.011
    )
    assert not losses(second)
    assert json.loads(Path("two/metrics.json").read_text())["iterations"] == 10
    one, two = (read_model(Path(run, "model.safetensors")) for run in ("one", "two"))
    assert one.extractor.names() == two.extractor.names()


def test_two_workers_share_the_featurising_and_choose_what_one_does(ldcrf):
    Path("data").write_text(as_columns(loose_ends(2000)))
    command = "train", "--train", "data", "--set", "dev_share=0.2"
    log, _ = (process.communicate()[1] for process in workers(*command, "--out", "two"))
    assert "tried l2" in ldcrf(*command, "--out", "one").err
    assert Path("two/config.toml").read_text() == Path("one/config.toml").read_text()
    shares = re.search(r"featurised (\S+), (\S+) tokens", log).groups()
    first, second = (int(share.replace(",", "")) for share in shares)
    assert f"{first + second:,} tokens" in log.splitlines()[1]
    assert first == pytest.approx(second, rel=0.05)
    one, two = (json.loads(Path(run, "metrics.json").read_text())["dev"] for run in ("one", "two"))
    assert two["f1"] == pytest.approx(one["f1"], abs=1.5)


def test_a_worker_may_have_no_sentence(ldcrf):
    Path("data").write_text("a B-X\nb O\n")
    started = workers("train", "--train", "data", "--set=algorithm=adam", "--out", "run")
    assert [(p.communicate()[1].count("Traceback"), p.returncode) for p in started] == [(0, 0)] * 2
    assert Tagger.load("run/model.safetensors").tag([["a", "b"]]) == [["B-X", "O"]]


def test_workers_that_cannot_meet_say_why(ldcrf, monkeypatch):
    monkeypatch.setenv("WORLD_SIZE", "2")
    monkeypatch.setenv("RANK", "0")
    monkeypatch.delenv("MASTER_ADDR", raising=False)
    assert re.search("cannot meet .*MASTER_ADDR", ldcrf("train", status=1).err)


def test_a_dead_worker_ends_the_run_with_an_error(ldcrf):
    first, second = workers(
        "train",
        *ON_DEMO,
        "--states",
        4,
        "--max-iter",
        9999,
        "--set",
        "algorithm=lbfgs",
        "--set",
        "tolerance=0",
        "--out",
        "run",
    )
    assert any(line.startswith("iteration") for line in first.stderr)
    second.kill()
    second.communicate()
    assert re.search(
        r"another worker has stopped.*\(.*Connection", first.communicate(timeout=100)[1]
    )
    assert first.returncode == 1
