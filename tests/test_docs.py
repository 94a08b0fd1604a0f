"""Runs the Python, the ``ldcrf`` commands and the configs that the manual shows."""

import re
import shlex
import shutil
from pathlib import Path

import pytest

from torch_ldcrf.config import Config, Section
from torch_ldcrf.config_files import read_tree, validated
from torch_ldcrf.data.files.corpora import DEMO
from torch_ldcrf.data.files.formats.excerpt import Layout
from torch_ldcrf.training.start.feature_plan import plan_features

ROOT = Path(__file__).parent.parent
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/**/*.md"))]


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_examples_run_and_links_resolve(page, ldcrf, model_file, encoders, tmp_path):
    text = page.read_text("utf-8").replace(
        "distilbert/distilroberta-base", str(encoders["roberta"])
    )
    shutil.copytree(DEMO, tmp_path, dirs_exist_ok=True)
    shutil.copytree(model_file.parent, "run")
    Path("words.template").write_text("U0:%x[0,0]\nB\n")
    shutil.copy(ROOT / "tests/interchange/trained/crfpp.model", "old.model")
    Path("cities.txt").write_text("New York\n")
    for language, code in re.findall(r"^```(\w+)\n(.*?)^```", text, re.M | re.S):
        if language == "python":
            exec(code, {})
        elif language == "toml":
            Path("shown.toml").write_text(code)
            ldcrf(
                "train",
                "shown.toml",
                "--train",
                "train.txt",
                "--set",
                "columns=['word', 'pos']",
                "--max-iter",
                2,
            )
        for command, _, target in (
            line.partition(" > ") for line in re.findall("^ldcrf (.*)", code, re.M)
        ):
            Path(target or "output").write_text(
                ldcrf(*shlex.split(command, comments=True)).out, "utf-8"
            )
    links = re.findall(r"\]\((?!http)([^)#]+)", text)
    assert [link for link in links if not (page.parent / link).exists()] == []


@pytest.mark.parametrize("path", sorted(ROOT.glob("configs/*.toml")), ids=lambda path: path.stem)
def test_shipped_configs_are_valid(path):
    config = validated(read_tree(str(path)), path.name)
    assert plan_features(config, Layout(columns=config.data.columns or ["word"])).templates


def test_every_config_key_is_documented():
    manual = "".join(page.read_text("utf-8") for page in PAGES)
    keys = {key for section in Section.__subclasses__() for key in section.model_fields}
    assert keys > set(Config.model_fields)
    assert [key for key in keys if not re.search(rf"[`.\[\n]{key}\b", manual)] == []
