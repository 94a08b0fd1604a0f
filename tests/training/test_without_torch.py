"""A default run on text never imports torch, and gives the model that it would give beside it."""

import subprocess
import sys

import pytest
from corpora_for_tests import DEMO, as_columns, loose_ends
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

from torch_ldcrf import train

FORBID = "import sys; sys.modules['torch'] = None\n"


def run(script, *arguments):
    subprocess.run([sys.executable, "-c", script, *map(str, arguments)], check=True, timeout=200)


def test_a_run_with_trials_dev_data_and_events(tmp_path):
    (data := tmp_path / "data").write_text(as_columns(loose_ends(1600)))
    (dev := tmp_path / "dev").write_text(as_columns(loose_ends(300, seed=1)))
    flags = "train", "--train", data, "--dev", dev, "--set", "patience=3", "--out", tmp_path / "a"
    run(FORBID + "from torch_ldcrf.cli import run; run()", *flags)
    train(data, dev=dev, patience=3, out=tmp_path / "b")
    assert len({(tmp_path / name / "model.safetensors").read_bytes() for name in "ab"}) == 1
    events = EventAccumulator(str(tmp_path / "a")).Reload()
    assert {"train/loss", "dev/f1"} <= {*events.Tags()["scalars"]}
    assert events.Tags()["images"] == ["transitions"]
    assert b"adagrad" in events.Tensors("settings/text_summary")[0].tensor_proto.string_val[0]


def test_the_module_is_made_when_it_is_asked_for():
    script = """if True:
        import sys, torch_ldcrf
        tagger = torch_ldcrf.train(sys.argv[1], max_iter=2)
        corpus = torch_ldcrf.read(sys.argv[1])
        before = tagger.tag(corpus.sentences)
        assert "torch" not in sys.modules
        tagger.model.loss(tagger.encode(corpus)).backward()
        assert tagger.tag(corpus.sentences) == before
    """
    run(script, DEMO / "train.txt")


@pytest.mark.parametrize("keys", ["algorithm='lbfgs'", "network='recurrent'", "kind='memm'"])
def test_torch_follows_the_threads_of_a_run_that_imports_it(keys):
    script = f"""if True:
        import sys, torch_ldcrf
        from torch_ldcrf.training.fit.monitor import Monitor
        seen = []
        Monitor.report = lambda *_: seen.append(sys.modules["torch"].get_num_threads())
        torch_ldcrf.train(sys.argv[1], max_iter=1, threads=3, {keys})
        assert seen == [3], seen
    """
    run(script, DEMO / "train.txt")
