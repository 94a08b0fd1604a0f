"""``decode`` tells lines of text from columns, or says that it may have misread them."""

import json
from pathlib import Path

import pytest
from layouts_for_tests import TAGS, WORDS

import torch_ldcrf

CHINESE = [([*"李华任教授"], ["B-NAME", "I-NAME", "O", "B-JOB", "I-JOB"])] * 3
CHINESE_WORDS = [(["李华", "担任", "教授"], ["B-NAME", "O", "B-JOB"])] * 3
LINES = [(["Dear all,", "We sail soon.", "Best wishes"], ["HELLO", "BODY", "BYE"])] * 3
ENGLISH = list(zip(WORDS, TAGS, strict=True))


def decoded(ldcrf, pairs, text):
    torch_ldcrf.train(pairs).save("model")
    Path("new.txt").write_text(text, "utf-8")
    said = ldcrf("decode", "model", "new.txt", "--format", "jsonl")
    return [json.loads(line)["tokens"] for line in said.out.splitlines()], said.err


@pytest.mark.parametrize(
    ("pairs", "text", "expected"),
    [
        (CHINESE, "李华\n教授任\n", [[*"李华"], [*"教授任"]]),
        (CHINESE, "李华任教授\n李华任A 公司\n", [[*"李华任教授"], [*"李华任A公司"]]),
        (CHINESE, "李\n华\n任\n", [[*"李华任"]]),
        (CHINESE_WORDS, "李华\n担任\n经理\n", [["李华", "担任", "经理"]]),
        (ENGLISH, "Odile left\nTamsin flew\n", [["Odile", "left"], ["Tamsin", "flew"]]),
        (ENGLISH, "Ivo left Oslo\n" * 2, [["Ivo", "left", "Oslo"]] * 2),
        (ENGLISH, "Odile B-PER\nleft O\n", [["Odile", "left"]]),
        (ENGLISH, "Odile\nleft\n", [["Odile", "left"]]),
    ],
)
def test_the_models_tokens_show_what_a_line_is(ldcrf, pairs, text, expected):
    assert decoded(ldcrf, pairs, text) == (expected, "")


def test_a_model_of_whole_lines_keeps_them(ldcrf):
    assert decoded(ldcrf, LINES, "Dear Ivo\nFerry\nAnd\n")[0] == [["Dear Ivo", "Ferry", "And"]]


def test_an_ambiguous_file_is_told_of_the_flag(ldcrf):
    with pytest.raises(AssertionError, match="--input-format text, or --input-format columns"):
        decoded(ldcrf, ENGLISH, "ODILE LEFT\nTAMSIN FLEW\n")


def test_input_that_the_model_knows_nothing_of_is_named(ldcrf, caplog):
    russian = "Вчера наш старый паром ушёл в порт"
    assert "new.txt: the model knows 0 of" in decoded(ldcrf, ENGLISH, russian + "\n")[1]
    for use in (lambda t: t.tag([russian.split()]), lambda t: t.entities([russian])):
        caplog.clear()
        use(tagger := torch_ldcrf.Tagger.load("model"))
        use(tagger)
        assert caplog.text.count("the labels are guesses") == 1


def test_an_older_model_is_told_of_the_flag_too(ldcrf):
    Path("new.txt").write_text("李华任教授\n王明任经理\n", "utf-8")
    model = Path(__file__).parents[1] / "stored/spans-v5.safetensors"
    assert "--input-format text" in ldcrf("decode", model, "new.txt", status=1).err
