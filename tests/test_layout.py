"""Imports run one way."""

import re
from graphlib import TopologicalSorter
from pathlib import Path

import torch_ldcrf

ROOT = Path(torch_ldcrf.__file__).parent


def name_of(path):
    return ".".join(path.relative_to(ROOT.parent).with_suffix("").parts).removesuffix(".__init__")


SOURCES = {name_of(path): path.read_text("utf-8") for path in ROOT.rglob("*.py")}
IMPORTS = {
    name: {
        f"{home}.{item}" if f"{home}.{item}" in SOURCES else home
        for home, items in re.findall(r"^from (torch_ldcrf\S*) import (.*)", source, re.M)
        for item in re.sub(r" as \w+", "", items).split(", ")
    }
    for name, source in SOURCES.items()
}


def test_no_modules_import_each_other():
    assert set(TopologicalSorter(IMPORTS).static_order()) == set(SOURCES)


def test_nothing_imports_the_command_or_the_drop_ins():
    outer = (
        "torch_ldcrf.cli",
        "torch_ldcrf.compat",
        "torch_ldcrf.huggingface",
        "torch_ldcrf.__main__",
    )
    inner = [used for name in IMPORTS if not name.startswith(outer) for used in IMPORTS[name]]
    assert "torch_ldcrf.errors" in inner
    assert [used for used in inner if used.startswith(outer)] == []
