"""What labelling tools export is used, counted in a warning, or refused."""

import json
from pathlib import Path

import pytest
from drawn_for_tests import TOKEN_WRITERS, counted, objects, regions, save, task
from layouts_for_tests import json_lines

import torch_ldcrf
from torch_ldcrf import LDCRFError, read

TEXT = "Odile Marsh left Oslo gladly"
PER, LOC, MOOD = [0, 11, "PER"], [17, 21, "LOC"], [0, 28, "GLAD"]
BOTH = [("PER", "Odile Marsh"), ("LOC", "Oslo")]


@pytest.fixture
def chunks(tmp_path):
    """Reads records, or a file, and gives each chunk's type and words."""

    def of(records, **keys):
        path = records
        if not isinstance(records, Path):
            (path := tmp_path / "a.jsonl").write_text(json_lines(records))
        found = []
        for words, tags in read(path, **keys):
            for word, tag in zip(words, tags, strict=True):
                if tag.startswith("B-"):
                    found.append((tag[2:], word))
                elif tag.startswith("I-"):
                    found[-1] = tag[2:], f"{found[-1][1]} {word}"
        return found

    return of


def controls(**by_name):
    tasks = [task({"text": TEXT}, regions(TEXT, spans), name) for name, spans in by_name.items()]
    results = [result for one in tasks for result in one["annotations"][0]["result"]]
    return {"data": {"text": TEXT}, "annotations": [{"result": results}]}


@pytest.mark.parametrize("exported", [{"id": 4, "Comments": []}, {}])
def test_corrections_outrank_the_predictions_beside_them(ldcrf, chunks, exported):
    tags = ["B-PER", "I-PER", "O", "B-LOC", "O"]
    torch_ldcrf.train([(TEXT.split(), tags)] * 3).save("model")
    Path("new.txt").write_text(f"😀 {TEXT}\n", "utf-8")
    row = json.loads(ldcrf("decode", "model", "new.txt", "--format", "jsonl").out) | exported
    corrected = row | {"label": counted(row["text"], [[19, 23, "ORG"]], "UTF-16")}
    rows = [row, corrected, row | {"label": []}]
    found = [chunk for one in rows for chunk in chunks([one], checked="all")]
    assert found == [*((e["type"], e["text"]) for e in row["entities"]), ("ORG", "Oslo")]


def test_the_counting_is_named_and_serves_the_whole_file(chunks, caplog):
    texts = [("😀😀 Odile left", [[3, 8, "PER"]]), ("😀 a b c", [[2, 3, "LOC"]])]
    records = [{"text": text, "label": counted(text, spans, "UTF-16")} for text, spans in texts]
    assert chunks(records) == [("PER", "Odile"), ("LOC", "a")]
    assert "read as UTF-16 units, as its words or its tool show" in caplog.text


def test_spans_inside_words_do_not_pass_for_another_counting(chunks, caplog):
    records = [{"text": "😀 take 5mg in 서울에서", "label": [[7, 8, "DOSE"], [14, 16, "LOC"]]}]
    assert chunks(records) == [("DOSE", "5"), ("LOC", "서울")]
    assert not caplog.records


def test_without_spaces_the_names_or_the_tool_show_the_counting(chunks):
    shifted = {"text": "😀我在北京住着", "label": [[4, 6, "LOC"]]}
    assert (
        chunks([shifted, {"text": "北京很大", "label": [[0, 2, "LOC"]]}]) == [("LOC", "北 京")] * 2
    )
    assert chunks([shifted | {"Comments": []}]) == [("LOC", "北 京")]
    with pytest.raises(LDCRFError, match="whether its offsets count code points or UTF-16"):
        chunks([shifted])


def test_controls_are_picked_joined_or_refused(chunks, caplog):
    short = {"text": TEXT, "who": regions(TEXT, [PER]), "mood": regions(TEXT, [MOOD])}
    for record in (controls(who=[PER], mood=[MOOD]), short):
        assert chunks([record], label_column="who") == BOTH[:1]
        with pytest.raises(LDCRFError, match=r"a.jsonl:1: the spans of 'who' and 'mood' overlap"):
            chunks([record])
        with pytest.raises(LDCRFError, match=r"no spans under 'whom'.*'who'"):
            chunks([record], label_column="whom")
    assert not caplog.records
    assert chunks([controls(who=[PER], where=[LOC])]) == BOTH
    assert "'where' (1), 'who' (1) are read together" in caplog.text


def test_a_model_remembers_its_control_and_its_text(ldcrf):
    data = {"post": TEXT, "about": "a b c d e f g h"}
    first, second = (
        task(data, regions(TEXT, s), n, "post") for n, s in [("who", [PER]), ("mood", [MOOD])]
    )
    first["annotations"][0]["result"] += second["annotations"][0]["result"]
    Path("a.json").write_text(json.dumps([first] * 3))
    tagger = torch_ldcrf.train("a.json", label_column="who")
    assert tagger.evaluate("a.json").f1 == 100
    tagger.save("model")
    Path("new.json").write_text(json.dumps([{"data": data}]))
    assert json.loads(ldcrf("decode", "model", "new.json").out)[0]["predicted"] == [PER]


def with_region(**value):
    return task({"text": TEXT}, [{"start": 0, "end": 11, "text": "Odile Marsh", **value}])


GOOD = {"text": TEXT, "spans": objects([PER])}
SKIPPED = {"data": {"text": "Ivo"}, "completions": [{"result": [], "skipped": True}]}


@pytest.mark.parametrize(
    ("records", "expected", "warning"),
    [
        ([with_region(labels=["PER", "CAPTAIN"])], BOTH[:1], "1 of its spans overlap"),
        ([with_region(taxonomy=[["Being", "PER"]])], BOTH[:1], "named by its last step"),
        ([with_region(labels=[])], [], "1 of its spans have no label"),
        ([with_region(choices=["sure"])], [], "have a choice or a note"),
        ([with_region(labels=["PER"]), SKIPPED], BOTH[:1], "1 of its texts were rejected"),
        ([GOOD, {"text": "Ivo", "annotation_id": None}], BOTH[:1], "never labelled"),
        ([{"text": TEXT, "label": [PER, [11, 12, "LOC"]]}], BOTH[:1], "hold only white space"),
        (
            [{"text": TEXT, "entities": ["B-PER", "L-PER", "-", "U-LOC", "O"]}],
            BOTH,
            "1 of its tags are missing",
        ),
    ],
)
def test_what_is_left_out_is_counted(chunks, caplog, records, expected, warning):
    assert chunks(records) == expected
    assert warning in caplog.text


def test_rival_lists_and_texts_must_be_named(chunks):
    rivals = [{"text": TEXT, "ents": objects([PER]), "spans": {"sc": objects([MOOD])}}]
    with pytest.raises(LDCRFError, match="others under 'sc'"):
        chunks(rivals)
    two = [task({"title": "a b", "entry": "c d"}, [])]
    with pytest.raises(LDCRFError, match="'title' and 'entry' hold texts"):
        chunks(two)
    assert chunks(two, text_column="entry") == []


@pytest.mark.parametrize(
    ("record", "message"),
    [
        (
            with_region(start="/p[1]", end="/p[1]", startOffset=0, hypertextlabels=["PER"]),
            "within HTML elements",
        ),
        (with_region(start="0", end="0", startOffset=6, paragraphlabels=["X"]), "or paragraphs"),
        (
            task({"text": "s3://logs/first-week.txt"}, [{"start": 0, "end": 4, "labels": ["PER"]}]),
            "its text is only an address",
        ),
        ({"text": TEXT, "entities": ["U-PER", "O"]}, "found 2 tags, but the text splits into 5"),
    ],
)
def test_what_cannot_be_read_is_refused(chunks, record, message):
    with pytest.raises(LDCRFError, match=f"a.jsonl:1: .*{message}"):
        chunks([record])


def test_tags_beside_their_words_and_spans_under_any_name(chunks):
    words = {"words": ["Odile Marsh", "left"], "entities": ["B-PER", "O"]}
    assert chunks([["Odile Marsh left", words]]) == BOTH[:1]
    assert chunks([{"text": TEXT, "mentions": objects([PER, LOC])}]) == BOTH


def test_label_names_name_numbered_spans(chunks):
    records = [{"text": TEXT, "label": [[0, 11, 1], [17, 21, 0]]}]
    assert chunks(records, label_names=["LOC", "PER"]) == BOTH
    with pytest.raises(LDCRFError, match="the label 1, but there are 1 label_names"):
        chunks(records, label_names=["LOC"])


@pytest.mark.parametrize("mark", ["", "\ufeff"])
@pytest.mark.parametrize("line_end", ["\n", "\r\n"])
def test_brat_pieces_are_checked_against_their_quotation(chunks, tmp_path, mark, line_end):
    text = mark + "Log\nleft\nknee and hip pain".replace("\n", line_end)
    pieces = ";".join(f"{a + len(mark)} {b + len(mark)}" for a, b in [(22, 26), (4, 8), (9, 13)])
    path = save(tmp_path, {"a.ann": f"T1\tSign {pieces}\tpain left knee\n", "a.txt": text})
    assert chunks(path) == [("Sign", "left knee"), ("Sign", "pain")]
    path.write_text(f"T1\tSign {pieces}\tpain left foot\n")
    with pytest.raises(LDCRFError, match=r"a.ann:1: the span .* not 'pain left foot'"):
        chunks(path)


def test_each_parquet_file_has_its_own_class_names(tmp_path):
    corpora = [
        [(["Ivo", "left"], ["B-PER", "O"])],
        [(["Oslo", "Ivo", "x"], ["B-LOC", "B-PER", "O"])],
    ]
    paths = [save(tmp_path / f"{i}", TOKEN_WRITERS["parquet"](c)) for i, c in enumerate(corpora)]
    assert list(read(paths)) == corpora[0] + corpora[1]
    assert (
        torch_ldcrf.train(paths[0], test=paths[1]).evaluate(paths[1])["types"]["LOC"]["gold"] == 1
    )


@pytest.mark.parametrize("first", [0, 1])
def test_a_label_with_a_space_survives_training_and_scoring(ldcrf, first):
    lines = ["Ask -X- _ O", "Ivo -X- _ B-Crew member", "Lund -X- _ I-Crew member", "now -X- _ O"]
    Path("a.conll").write_text("\n".join([*lines[first:], "", ""]) * 4)
    ldcrf("train", "--train", "a.conll", "--out", "run")
    Path("answers").write_text(ldcrf("decode", "run", "a.conll").out)
    assert json.loads(ldcrf("eval", "answers", "--json").out)["types"]["Crew member"]["f1"] == 100


def test_a_short_export_does_not_fall_back_on_what_was_imported(chunks):
    row = {"text": TEXT, "label": [PER], "annotation_id": 1, "annotator": 1}
    assert chunks([row, row | {"names": regions(TEXT, [LOC])}]) == BOTH[1:]


WALK = {"start": 2, "end": 9, "timeserieslabels": ["walk"]}


@pytest.mark.parametrize(
    ("record", "medium"),
    [
        (task({"csv": "/data/upload/a.csv"}, [WALK]), "time series"),
        (task({"series": {"x": [1, 2]}}, [WALK]), "time series"),
        ({"csv": "a.csv", "label": [WALK], "annotation_id": 1, "annotator": 1}, "time series"),
        (task({"image": "a.png"}, [{"x": 1, "rectanglelabels": ["cat"]}]), "images"),
    ],
)
def test_an_export_of_anything_but_text_is_named(chunks, record, medium):
    with pytest.raises(LDCRFError, match=f"a.jsonl:1: .*labels {medium}"):
        chunks([record])


def test_no_line_of_brat_is_passed_over_by_mistake(chunks, tmp_path):
    (tmp_path / "A.TXT").write_text(TEXT)
    notes = "T1\tPER 0 11\tOdile Marsh\n#1\tAnnotatorNotes T1\tsure\n T2\tLOC 17 21\tOslo\n"
    (path := tmp_path / "A.ANN").write_text(notes)
    assert chunks(path) == chunks(tmp_path) == BOTH
    path.write_text(notes.replace(" T2", '"T2'))
    with pytest.raises(LDCRFError, match=r"A\.ANN:3: expected an entity"):
        chunks(path)
