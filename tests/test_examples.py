import json
import runpy
import sys
from importlib import import_module
from pathlib import Path

import pytest
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

from torch_ldcrf.data.files.corpora import DEMO

EXAMPLES = Path(__file__).parent.parent / "examples"


@pytest.fixture
def example(monkeypatch, tmp_path):
    monkeypatch.syspath_prepend(EXAMPLES)

    def load(name, *arguments):
        files = [DEMO / "train.txt", DEMO / "test.txt", "--out", tmp_path]
        monkeypatch.setattr(sys, "argv", [name, *map(str, [*files, *arguments])])
        return import_module(name)

    return load


def test_the_training_script_logs_and_saves_what_it_scored(ldcrf, monkeypatch, capsys, tmp_path):
    monkeypatch.setattr(sys, "argv", ["script", f"{DEMO}/train.txt", f"{DEMO}/test.txt", "out"])
    scores = runpy.run_path(str(EXAMPLES / "training_script.py"))["scores"]
    assert capsys.readouterr().out == scores.report + "\n"
    assert scores.f1 > 90
    Path("tagged").write_text(ldcrf("decode", "out/model.safetensors", DEMO / "test.txt").out)
    assert json.loads(ldcrf("eval", "tagged", "--json", "--chunk-types", "NP").out) == scores
    losses = [event.value for event in EventAccumulator("out").Reload().Scalars("train/loss")]
    assert losses[-1] < losses[0] / 5


def test_sparse_and_neural_scores_train_together(example, capsys):
    example("sparse_and_neural", "--epochs", 4).main()
    assert float(capsys.readouterr().out.split()[-1]) > 80


def test_the_bilstm_learns(example, capsys):
    example("bilstm_tagger", "--states", 0, 2, "--epochs", 5).main()
    assert [float(line.split()[4]) > 50 for line in capsys.readouterr().out.splitlines()] == [
        True,
        True,
    ]


def test_the_encoder_learns_and_is_saved(example, capsys, tmp_path, encoders):
    example("encoder_tagger", "--encoder", encoders["bert"], "--rate", 0.02).main()
    assert float(capsys.readouterr().out.split()[-1]) > 30
    assert json.loads((tmp_path / "config.json").read_text())["states_per_label"] == 2
