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

from torch_ldcrf import Tagger
from torch_ldcrf.data.corpora import DEMO

LDCRF = [sys.executable, "-m", "torch_ldcrf"]
LONG_RUN = [
    "train",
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
    ldcrf("train", "--out", "run", "--max-iter", 2)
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


def workers(*arguments):
    with socket.create_server(("127.0.0.1", 0)) as free:
        shared = {
            "WORLD_SIZE": "2",
            "MASTER_ADDR": "127.0.0.1",
            "MASTER_PORT": str(free.getsockname()[1]),
        }
    return [start(*arguments, env=os.environ | shared | {"RANK": str(rank)}) for rank in range(2)]


def test_two_workers_follow_one(ldcrf):
    command = [
        "train",
        "--train",
        DEMO / "train.txt",
        "--states",
        2,
        "--set",
        "algorithm=lbfgs",
        "--max-iter",
        10,
        "--set",
        "dropout=0.1",
    ]
    first, second = (process.communicate()[1] for process in workers(*command, "--out", "two"))
    assert losses(first) == pytest.approx(
        losses(ldcrf(*command, "--out", "one").err), rel=1e-4, abs=0.011
    )
    assert not losses(second)
    assert json.loads(Path("two/metrics.json").read_text())["iterations"] == 10


def test_a_dead_worker_ends_the_run_with_an_error(ldcrf):
    first, second = workers(
        "train",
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
    assert "another worker has stopped" in first.communicate(timeout=100)[1]
    assert first.returncode == 1
