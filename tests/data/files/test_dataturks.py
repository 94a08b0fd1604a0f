"""DataTurks' exports, and JSON Lines whatever their name and length."""

import json

import pytest
from layouts_for_tests import json_lines

from torch_ldcrf import LDCRFError, read

TEXT = "Rita knows R and Java.\nShe works at Acme  Corp now"


def point(start, quoted, label=("SKILL",)):
    where = {"start": start, "end": start + len(quoted) - 1, "text": quoted}
    return {"label": list(label), "points": [where]}


def labelled_words(tmp_path, *annotations):
    rows = [{"content": TEXT, "annotation": one, "extras": None} for one in annotations]
    (tmp_path / "a.json").write_text(json_lines(rows))
    pairs = (pair for row in read(tmp_path / "a.json") for pair in zip(*row, strict=True))
    return [f"{word}/{label}" for word, label in pairs if label != "O"]


def test_a_span_includes_its_end(tmp_path, caplog):
    spans = [point(17, "Java"), point(46, " now", ["TIME"]), point(11, "R ")]
    assert labelled_words(tmp_path, spans, []) == ["R/B-SKILL", "Java/B-SKILL", "now/B-TIME"]
    assert caplog.text == ""


def test_spans_are_moved_to_their_quotation_or_counted(tmp_path, caplog):
    moved = [point(2, "R"), point(40, "Acme Corp", ["ORG"])]
    others = [point(17, "Rust"), point(900, "Java"), point(0, "Rita", [])]
    found = labelled_words(tmp_path, None, moved + others)
    assert [one for one in found if "-" in one] == ["R/B-SKILL", "Acme/B-ORG", "Corp/I-ORG"]
    assert "Java/<unlabelled>" in found
    assert "2 of its spans did not match their quotation, and were moved" in caplog.text
    assert "2 of its spans match their quotation nowhere nearby" in caplog.text
    assert "1 of its spans have no label" in caplog.text
    assert "1 of its texts were rejected, skipped or never labelled" in caplog.text


def test_a_point_with_no_position_is_refused(tmp_path):
    with pytest.raises(LDCRFError, match=r"a\.json:2: expected a point with a start and an end"):
        labelled_words(tmp_path, [], [{"label": ["A"], "points": [[0.1, 0.2]]}])


@pytest.mark.parametrize("words", [10, 3000, 300_000])
def test_json_lines_in_a_file_named_json_may_be_of_any_length(tmp_path, words):
    row = json.dumps({"note": "word " * words, "text": "At Acme", "label": [[3, 7, "ORG"]]})
    (tmp_path / "a.json").write_bytes(f"{row}\r\n{row}\r\n".encode())
    assert read(tmp_path / "a.json").labels == [["O", "B-ORG"]] * 2
    (tmp_path / "a.json").write_text(f"{row}\n{row}\n{row[:-1]}\n")
    with pytest.raises(LDCRFError, match=r"a\.json:3: not JSON"):
        read(tmp_path / "a.json")
