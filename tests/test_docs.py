"""Runs the Python, the ``ldcrf`` commands and the configs that the manual shows."""

import re
import runpy
import shlex
import shutil
from glob import glob
from pathlib import Path

import pytest

from torch_ldcrf.config import Config, Section
from torch_ldcrf.data.files.corpora import DEMO
from torch_ldcrf.data.layout import Layout
from torch_ldcrf.storage.config_files import read_tree, validated
from torch_ldcrf.training.start.feature_plan import plan_features

ROOT = Path(__file__).parent.parent
DECIMAL = re.compile(r"\d+\.\d+")
PAGES = [*sorted(ROOT.glob("*.md")), *sorted(ROOT.glob("docs/**/*.md"))]


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_examples_run_and_links_resolve(page, ldcrf, model_file, encoders, tmp_path, capsys):
    """A page's Python is one script, and a block of text is the output of the block before it."""
    text = page.read_text("utf-8")
    text = text.replace("distilbert/distilroberta-base", str(encoders["roberta"]))
    for folder in (DEMO, ROOT / "examples/harbour"):
        shutil.copytree(folder, tmp_path, dirs_exist_ok=True)
    shutil.copytree(model_file.parent, "run")
    Path("words.template").write_text("U0:%x[0,0]\nB\n")
    shutil.copy(ROOT / "tests/interchange/trained/crfpp.model", "old.model")
    Path("cities.txt").write_text("New York\n")
    Path("words.txt").write_text("我们 今天 喝 绿茶 。\n", "utf-8")
    runpy.run_path(str(ROOT / "examples/made_up_heartbeats.py"))["main"](tmp_path)
    names, output = {}, ""
    for language, code in re.findall(r"^```(\w+)\n(.*?)^```", text, re.M | re.S):
        if language == "python":
            exec(code, names)
            output = capsys.readouterr().out
        elif language == "toml":
            Path("shown.toml").write_text(code)
            flags = ["--train", "train.txt", "--set", "columns=['word', 'pos']", "--max-iter", 2]
            ldcrf("train", "shown.toml", *flags)
        elif language == "text":
            assert_shown_in(code, output)
        elif language == "json":
            assert {*code.splitlines()} <= {*Path("notes.jsonl").read_text("utf-8").splitlines()}
        for line in re.findall("^ldcrf (.*)", code, re.M):
            command, _, target = line.partition(" > ")
            words = shlex.split(command, comments=True)
            said = ldcrf(*(path for word in words for path in sorted(glob(word)) or [word]))
            Path(target or "output").write_text(said.out, "utf-8")
            output = said.err + said.out
    links = re.findall(r"\]\((?!http)([^)#]+)", text)
    assert [link for link in links if not (page.parent / link).exists()] == []


def assert_shown_in(shown, output):
    """Lines may be left out, and another processor may round a last digit otherwise."""
    lines = iter(output.splitlines())
    for line in shown.replace("...\n", "").splitlines():
        real = next((one for one in lines if DECIMAL.sub("", one) == DECIMAL.sub("", line)), None)
        assert real is not None, f"{line!r} is not in {output}"
        expected = pytest.approx(list(map(float, DECIMAL.findall(line))), abs=0.015)
        assert list(map(float, DECIMAL.findall(real))) == expected


@pytest.mark.parametrize("path", sorted(ROOT.glob("configs/*.toml")), ids=lambda path: path.stem)
def test_shipped_configs_are_valid(path):
    config = validated(read_tree(str(path)), path.name)
    assert plan_features(config, Layout(columns=config.data.columns or ["word"])).templates


def test_every_config_key_is_documented():
    manual = "".join(page.read_text("utf-8") for page in PAGES)
    keys = {key for section in Section.__subclasses__() for key in section.model_fields}
    assert keys > set(Config.model_fields)
    assert [key for key in keys if not re.search(rf"[`.\[\n]{key}\b", manual)] == []


def test_nothing_says_to_install_the_package_from_an_index():
    texts = (path.read_text("utf-8") for path in [*PAGES, *ROOT.glob("torch_ldcrf/**/*.py")])
    assert [text for text in texts if re.search(r"pip install\W+torch-ldcrf", text)] == []
