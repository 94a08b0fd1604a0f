"""``help()`` is complete, its examples run, and the pages that are made from it are current."""

import ast
import doctest
import math
import re

import pytest
import torch

import torch_ldcrf
from docs import generate
from torch_ldcrf.config import Section

PUBLIC = [member for path in generate.API + generate.DROP_INS for member in generate.members(path)]


def test_the_reference_lists_every_public_name():
    assert {*torch_ldcrf.__all__} <= {member.name for member in PUBLIC}
    assert {*Section.__subclasses__()} == {*generate.SECTIONS.values()}


@pytest.mark.parametrize("member", PUBLIC, ids=lambda member: member.name)
def test_each_argument_is_documented_and_typed(member):
    assert member.doc
    if member.function is None:
        return
    node = generate.definition(member.function)
    arguments = [one for one in ast.walk(node.args) if isinstance(one, ast.arg)]
    section = member.doc.partition("Args:\n")[2].partition("\n\n")[0]
    assert {*re.findall(r"^    \**(\w+): ", section, re.M)} == {one.arg for one in arguments}
    types = " ".join(ast.unparse(one) for one in [*(a.annotation for a in arguments), node.returns])
    assert not re.search(r"\bAny\b", types)
    assert ("Returns:" in member.doc) == (ast.unparse(node.returns) != "None")


def test_the_examples_run(tmp_path, monkeypatch):
    """In the order of the page, as the examples of methods use the objects of their class's."""
    monkeypatch.chdir(tmp_path)
    names = {name: getattr(torch_ldcrf, name) for name in torch_ldcrf.__all__}
    names |= {"math": math, "torch": torch}
    runner, with_examples = doctest.DocTestRunner(), [m for m in PUBLIC if ">>>" in m.doc]
    for member in with_examples:
        examples = doctest.DocTestParser().get_doctest(member.doc, names, member.name, None, None)
        assert runner.run(examples, clear_globs=False).failed == 0, member.name
        names = examples.globs
    assert len(with_examples) >= 12


def test_every_key_and_flag_is_explained():
    fields = [field for s in generate.SECTIONS.values() for field in s.model_fields.items()]
    assert [name for name, field in fields if not field.description] == []
    actions = [action for parser in generate.commands().values() for action in parser._actions]
    assert [action.dest for action in actions if not action.help] == []


def test_the_generated_pages_are_current():
    stale = [
        path.name for path, text in generate.pages().items() if path.read_text("utf-8") != text
    ]
    assert stale == [], "run make docs"
