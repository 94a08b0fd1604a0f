"""A folder agrees with itself wherever its process is killed, and ``--resume`` loses no model."""

import json
import os
import shutil
import signal
from contextlib import suppress
from pathlib import Path

import pytest

from torch_ldcrf import LDCRFError, train
from torch_ldcrf.training.fit.monitor import Monitor

STORED = Path(__file__).parents[1] / "stored"
X = [["Ada", "left", "Oslo"], ["Ivo", "sailed"]]
Y = [["B-PER", "O", "B-LOC"], ["B-PER", "O"]]
KEYS = {"templates": ["word[0]"], "max_iter": 4, "tolerance": 0.0}
RUN_FILES = ["model.safetensors", "config.toml", "metrics.json", "run.json"]

pytestmark = pytest.mark.usefixtures("ldcrf")


def seen_in(folder, names=RUN_FILES):
    """The files' contents, without the times that differ from run to run."""
    found = {name: Path(folder, name).read_bytes() for name in names if Path(folder, name).exists()}
    if "metrics.json" in found:
        found["metrics.json"] = json.loads(found["metrics.json"])["objective"]
    return found


def moments_of(work, monkeypatch):
    """Copies of the folder ``run``, as a kill after each change of its names would leave it."""
    states, copies = [set()], []

    def copying_first(step):
        def copy_and_step(*arguments):
            state = set(Path("run").glob("[!.]*"))
            if state != states[-1]:
                states.append(state)
                copies.append(shutil.copytree("run", f"moment-{len(copies)}"))
            return step(*arguments)

        return copy_and_step

    with monkeypatch.context() as patch:
        for name in ("replace", "unlink"):
            patch.setattr(os, name, copying_first(getattr(os, name)))
        work()
    assert len(copies) > 3
    return copies


def interrupted(monkeypatch, **keys):
    with monkeypatch.context() as patch:
        patch.setattr(Monitor, "report", lambda *_: signal.raise_signal(signal.SIGINT))
        with pytest.raises(KeyboardInterrupt):
            train(X, Y, **KEYS | keys)


@pytest.mark.parametrize("start", ["nothing", "another run", "a checkpoint"])
def test_a_killed_run_leaves_the_files_of_one_run_and_resumes(monkeypatch, start):
    if start == "another run":
        train(X, Y, **KEYS, l2=5.0, out="run")
    elif start == "a checkpoint":
        interrupted(monkeypatch, out="run")
    old = seen_in("run")
    reuse = {"overwrite" if start == "another run" else "resume": True}
    moments = moments_of(lambda: train(X, Y, **KEYS, out="run", **reuse), monkeypatch)
    new = seen_in("run")
    for folder in moments:
        left = seen_in(folder)
        assert left.items() <= old.items() or left.items() <= new.items()
        assert "model.safetensors" in left or not old
        has_not_begun = left == old and not Path(folder, "next.run.json").exists()
        train(X, Y, **KEYS, out=folder, **(reuse if has_not_begun else {"resume": True}))
        assert seen_in(folder) == new
        assert not [*Path(folder).glob("next.*"), *Path(folder).glob(".*")]


@pytest.mark.parametrize(
    ("command", "names"),
    [
        ("tune --search seed=1", ["trials.json", "best.toml"]),
        ("train --folds 2", ["cross_validation.json", "held_out.jsonl"]),
    ],
)
def test_a_killed_search_or_cross_validation_leaves_the_files_of_one(
    ldcrf, monkeypatch, command, names
):
    Path("old").write_text("".join(f"a X\nb{n} Y\n\n" for n in range(6)))
    Path("new").write_text("".join(f"c X\nd{n} Y\n\n" for n in range(6)))
    arguments = *command.split(), "--max-iter", 1, "--out", "run", "--overwrite", "--train"
    ldcrf(*arguments, "old")
    old = seen_in("run", names)
    for folder in moments_of(lambda: ldcrf(*arguments, "new"), monkeypatch):
        left = seen_in(folder, names)
        assert left.items() <= old.items() or left.items() <= seen_in("run", names).items()
        assert names[0] in left
    resuming = *command.split(), "--max-iter", 2, "--out", "run", "--resume", "--train", "new"
    assert "cannot resume" in ldcrf(*resuming, status=1).err


def test_resuming_a_finished_run_gives_its_model(monkeypatch):
    first = train(X, Y, **KEYS, out="run")
    finished = seen_in("run")
    monkeypatch.setattr(Monitor, "report", lambda *_: pytest.fail("it trains again"))
    for limit in (4, 1):
        again = train(X, Y, **KEYS | {"max_iter": limit}, test=(X, Y), out="run", resume=True)
        assert again.metrics == first.metrics | {"test": again.metrics["test"]}
        assert again.log_prob(X, Y) == pytest.approx(first.log_prob(X, Y))
        assert seen_in("run") == finished


def test_a_finished_model_stays_until_a_longer_run_has_finished_too(monkeypatch):
    train(X, Y, **KEYS | {"max_iter": 2}, out="run")
    finished = seen_in("run")
    for _ in range(2):
        interrupted(monkeypatch, out="run", resume=True)
        assert seen_in("run") == finished
    train(X, Y, **KEYS, out="run", resume=True)
    train(X, Y, **KEYS, out="unbroken")
    assert seen_in("run") == seen_in("unbroken") != finished


def test_an_interrupted_overwrite_spares_the_model_and_resumes(monkeypatch):
    train(X, Y, **KEYS, l2=5.0, out="run")
    finished = seen_in("run")
    interrupted(monkeypatch, out="run", overwrite=True)
    assert seen_in("run") == finished
    train(X, Y, **KEYS, out="run", resume=True)
    train(X, Y, **KEYS, out="unbroken")
    assert seen_in("run") == seen_in("unbroken")
    assert len(list(Path("run").glob("*tfevents*"))) <= 2


@pytest.mark.parametrize("name", ["metrics.json", "config.toml"])
def test_a_shorter_run_does_not_replace_a_model_whose_folder_lacks_a_file(name):
    train(X, Y, **KEYS, out="run")
    Path("run", name).unlink()
    model = Path("run/model.safetensors").read_bytes()
    with suppress(LDCRFError):
        train(X, Y, **KEYS | {"max_iter": 1}, out="run", resume=True)
    assert Path("run/model.safetensors").read_bytes() == model


def test_a_run_goes_on_from_its_own_edited_config():
    train(X, Y, **KEYS, out="run")
    config = Path("run/config.toml")
    config.write_text(edited := "# mine\n" + config.read_text().replace("iter = 4", "iter = 6"))
    assert train(X, Y, config=config, out="run", resume=True).metrics["iterations"] == 6
    with pytest.raises(LDCRFError, match="this run has other settings"):
        train(X, Y, config=config, max_iter=9, out="run", resume=True)
    assert config.read_text() == edited


@pytest.mark.skipif(os.name == "nt", reason="Windows cannot lock a folder")
def test_a_second_run_is_refused_while_the_first_is_alive(monkeypatch):
    refusals = []

    def start_another(*_):
        monkeypatch.setattr(Monitor, "report", lambda *_: None)
        with pytest.raises(LDCRFError, match="another run is writing here") as refusal:
            train(X, Y, **KEYS, l2=9.0, out="run", overwrite=True)
        refusals.append(refusal)

    monkeypatch.setattr(Monitor, "report", start_another)
    train(X, Y, **KEYS, out="run")
    train(X, Y, **KEYS, out="alone")
    assert refusals
    assert seen_in("run") == seen_in("alone")


@pytest.mark.parametrize("stored", sorted(STORED.glob("run-*")), ids=lambda path: path.name)
def test_an_earlier_releases_run_is_overwritten(stored):
    shutil.copytree(stored, "run")
    train(X, Y, **KEYS, out="run", overwrite=True)
    train(X, Y, **KEYS, out="fresh")
    assert seen_in("run") == seen_in("fresh")
    assert len(os.listdir("run")) == len(os.listdir("fresh"))
