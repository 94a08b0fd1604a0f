"""Rounds of labelling: what the real tools exported, and how answers are merged."""

import json
import logging
from pathlib import Path

import pytest

from checks.rounds import NAMES, NOTES, TRUTH, check
from torch_ldcrf import LDCRFError, Tagger, audit, read, select, train

EXPORTS = Path(__file__).parent / "exports"
FULL = EXPORTS / "studio-2.json"
TASKS = json.loads(FULL.read_text("utf-8"))
LABELLED = [t["data"]["note"] for t in TASKS if not t["annotations"][0]["was_cancelled"]]
TEXT = "Ada left Oslo"
ADA, OSLO, SHIP = [0, 3, "PER"], [9, 13, "LOC"], [9, 13, "SHIP"]


def write(name, rows):
    Path(name).write_text("".join(json.dumps(row) + "\n" for row in rows))
    return name


def marked(*files, **keys):
    return [
        " ".join(y for y in labels).replace("<unlabelled>", "?")
        for labels in read(list(files), **keys).labels
    ]


def annotation(spans, text=TEXT, control="label", target="text", **more):
    values = ({"start": a, "end": b, "text": text[a:b], "labels": [y]} for a, b, y in spans)
    return {
        "result": [{"from_name": control, "to_name": target, "value": v} for v in values],
        **more,
    }


def task(*annotations, number=1, **data):
    return {"id": number, "data": data or {"text": TEXT}, "annotations": list(annotations)}


def doccano(spans, text=TEXT, number=1):
    return {"id": number, "text": text, "label": spans, "Comments": []}


@pytest.fixture(autouse=True)
def _in_a_folder(ldcrf, caplog):
    caplog.set_level(logging.INFO)


@pytest.fixture(scope="module")
def model(tmp_path_factory):
    train([NOTES, FULL], out=(folder := tmp_path_factory.mktemp("model")))
    return folder


@pytest.mark.parametrize("suffix", ["json", "min.json", "csv", "tsv", "conll"])
def test_every_export_of_label_studio_gives_the_corrections(suffix):
    export = EXPORTS / f"studio-2.{suffix}"
    check([export], LABELLED)
    check([export, FULL], LABELLED)
    assert len(read([export, NOTES])) == len(read([NOTES, export])) > len(read(NOTES))


@pytest.mark.parametrize("folder", ["shared-2", "apart-2"])
def test_doccanos_exports_give_the_corrections(folder):
    check(sorted((EXPORTS / f"doccano-{folder}").iterdir()), LABELLED)


def test_members_files_of_all_texts_teach_neither_our_labels_nor_empty_ones():
    files = sorted((EXPORTS / "doccano-apart-everything").iterdir())
    check(files, [text for text in LABELLED if TRUTH[text]], checked="changed")
    found = [y for labels in read(files).labels for y in labels if y.startswith("B-")]
    assert len(found) == sum(len(TRUTH[text]) for text in LABELLED)


def test_a_reviewed_answer_wins_and_then_the_newest(caplog):
    old = annotation([ADA, OSLO], completed_by=1, updated_at="2025-03-01T10:00:00Z")
    new = annotation([ADA, SHIP], completed_by=2, updated_at="2025-03-02T10:00:00Z")
    write("old.jsonl", [task(old)])
    write("new.jsonl", [task(new, number=2)])
    write("plain.jsonl", [{"text": TEXT, "label": []}])
    Path("tokens.txt").write_text("Ada O\nleft O\nOslo O\n")
    assert marked("new.jsonl", "old.jsonl", "plain.jsonl", "tokens.txt") == ["B-PER O B-SHIP"]
    assert "with an agreement of F1 50.0" in caplog.text
    write("old.jsonl", [task(old | {"ground_truth": True})])
    assert marked("old.jsonl", "new.jsonl") == ["B-PER O B-LOC"]


def test_data_that_is_read_again_on_each_pass_is_merged_alike(tmp_path):
    models = (train([NOTES, FULL], max_iter=3, cache_dir=own) for own in (None, tmp_path))
    assert next(models).model.weights.equal(next(models).model.weights)


def test_eval_scores_the_merged_answers(ldcrf, model):
    for export in (FULL, EXPORTS / "studio-2.csv"):
        Path(f"own{export.suffix}").write_text(ldcrf("decode", model, export).out, "utf-8")
        Path("a.jsonl").write_text(ldcrf("decode", model, export, "--format", "jsonl").out, "utf-8")
        for files in ([f"own{export.suffix}"], ["a.jsonl", "--gold", export]):
            assert json.loads(ldcrf("eval", *files, "--json").out) == Tagger.load(model).evaluate(
                export
            )


def test_a_later_export_of_doccano_may_take_spans_away():
    rows = [doccano([ADA], f"Ada left {n}", n) for n in range(3)]
    later = [*rows[:2], rows[2] | {"label": []}]
    assert marked(write("a.jsonl", rows), write("all.jsonl", later))[2] == "O O O"
    with pytest.raises(LDCRFError, match="--checked all"):
        read(["a.jsonl", write("b.jsonl", later)])
    assert marked("a.jsonl", "b.jsonl", checked="all")[2] == "O O O"
    assert marked("a.jsonl", "b.jsonl", checked="changed") == ["B-PER O O"] * 3


def test_texts_that_nobody_reached_are_left_out(ldcrf, model, caplog):
    Path("pool.txt").write_text("".join(f"Ada Lund sailed on day {n}.\n" for n in range(30)))
    tasks = ldcrf("decode", model, "pool.txt", "--format", "doccano").out
    Path("tasks.jsonl").write_text(tasks)
    with pytest.raises(LDCRFError, match="nobody has corrected"):
        read("tasks.jsonl")
    rows = [json.loads(line) | {"Comments": []} for line in tasks.splitlines()]
    for row in (*rows[:3], *rows[4:10]):
        row["label"] = [[0, 3, "SHIP"]]
    assert len(read(write("all.jsonl", rows))) == 10
    assert "left out 20 texts" in caplog.text
    assert len(read("all.jsonl", checked="all")) == 30
    assert len(select(Tagger.load(model), "pool.txt", exclude="all.jsonl")) == 20


def test_tasks_of_json_lines_give_their_corrections_too(ldcrf, model):
    """doccano hands back our tokens and labels, and an unchanged span still counts code points."""
    Path("pool.txt").write_text("🙂 Ada Lund sailed to Bergen today.\n", "utf-8")
    row = json.loads(ldcrf("decode", model, "pool.txt", "--format", "jsonl").out)
    del row["entities"]
    row |= {"label": [row["label"][0], [29, 34, "DAY"]], "Comments": []}
    assert marked(write("all.jsonl", [row])) == ["O B-PERSON I-PERSON O O O B-DAY O"]


@pytest.mark.parametrize("command", ["decode", "select"])
def test_a_models_own_labels_are_no_gold_until_somebody_says_so(ldcrf, model, command):
    Path("pool.txt").write_text("Ada Lund sailed to Bergen.\n")
    Path("own.jsonl").write_text(ldcrf(command, model, "pool.txt", "--format", "jsonl").out)
    with pytest.raises(LDCRFError, match=r"own.jsonl:1: these are a model's own labels"):
        read([NOTES, "own.jsonl"])
    assert marked("own.jsonl", checked="all") == ["B-PERSON I-PERSON O O B-PORT O"]


@pytest.mark.parametrize("more", [{}, {"predicted": [ADA]}])
def test_texts_with_no_field_for_spans_do_not_erase_labels(more):
    files = (
        write("a.jsonl", [{"text": TEXT, "label": [ADA]}]),
        write("b.jsonl", [{"text": TEXT} | more]),
    )
    with pytest.raises(LDCRFError, match=r"b.jsonl: its texts have no labels"):
        marked(*files)
    assert marked(*files, checked="all") == ["O O O"]


@pytest.mark.parametrize("view", ["classification", "choice"])
def test_an_answer_about_a_whole_text_leaves_its_spans(view):
    spans = [{"start": a, "end": b, "label": y} for a, b, y in (ADA, OSLO)]
    first = {"text": TEXT, "spans": spans, "answer": "accept", "_view_id": "ner_manual"}
    rows = [first, first | {"spans": spans[:1], "_view_id": view}]
    assert marked(write("a.jsonl", rows)) == ["B-PER O B-LOC"]


def test_a_newer_answer_that_loses_to_a_reviewed_one_is_counted(caplog):
    old = annotation([OSLO], ground_truth=True, updated_at="2024-01-01T00:00:00Z")
    new = annotation([SHIP], updated_at="2025-01-01T00:00:00Z")
    assert marked(write("a.jsonl", [task(old, new)])) == ["O O B-LOC"]
    assert "kept the reviewed answers of 1 texts" in caplog.text


def test_yes_and_no_are_partial_labels():
    def answer(span, answer, time, view="ner"):
        spans = [dict(zip(("start", "end", "label"), span, strict=True))]
        return {
            "text": TEXT,
            "spans": spans,
            "answer": answer,
            "_view_id": view,
            "_timestamp": time,
        }

    answers = [answer(ADA, "accept", 1), answer(SHIP, "accept", 2), answer(OSLO, "ignore", 3)]
    assert marked(write("a.jsonl", answers)) == ["B-PER ? B-SHIP"]
    assert marked(write("a.jsonl", [*answers, answer(SHIP, "reject", 4)])) == ["B-PER ? ?"]
    whole = answer(OSLO, "accept", 0, "ner_manual")
    assert marked(write("a.jsonl", [whole, answers[0]])) == ["B-PER O B-LOC"]
    with pytest.raises(LDCRFError, match="never what is none"):
        train(write("a.jsonl", answers[:1]))


def with_titles():
    for number in range(12):
        title, body = f"Oslo {number}", f"Ada left Oslo on day {number}"
        one = annotation([ADA, OSLO] if number else [ADA], body, "ner", "shown")
        one["result"] += annotation([[0, 4, "LOC"]], title, "head", "heading")["result"]
        yield task(one, number=9100 + number, title=title, body=body)


def test_every_labelled_field_is_read_and_tagged(ldcrf):
    write("export.jsonl", with_titles())
    assert marked("export.jsonl")[2:4] == ["B-PER O B-LOC O O O", "B-LOC O"]
    train("export.jsonl", out="run")
    write("pool.jsonl", [{"title": "Oslo 40", "body": "Ada left Oslo on day 40"}])
    decoded = ldcrf("decode", "run", "pool.jsonl", "--format", "label-studio").out
    audited = ldcrf("audit", "export.jsonl", "--top", 1, "--format", "label-studio").out
    for [one], number in [(json.loads(decoded), 40), (json.loads(audited), 0)]:
        assert one["data"].items() >= {"title": f"Oslo {number}"}.items()
        found = [
            (r["from_name"], r["to_name"], r["value"]["text"])
            for r in one["predictions"][0]["result"]
        ]
        assert found == [
            ("ner", "shown", "Ada"),
            ("ner", "shown", "Oslo"),
            ("head", "heading", "Oslo"),
        ]
    assert "id 9100," in ldcrf("audit", "export.jsonl", "--top", 1).out


def test_tasks_have_the_projects_names_and_the_models_version(ldcrf, model, model_file):
    Path("pool.txt").write_text("Ada Lund sailed to Bergen.\n")

    def names(*flags):
        [one] = json.loads(
            ldcrf("decode", model, "pool.txt", "--format", "label-studio", *flags).out
        )
        [prediction] = one["predictions"]
        region = prediction["result"][0]
        return region["from_name"], region["to_name"], *one["data"], prediction["model_version"]

    assert names()[:3] == NAMES
    assert names("--project-names", "a,b,$c")[:3] == ("a", "b", "c")
    Path("tokens.txt").write_text("Ada NNP\n")
    other = json.loads(ldcrf("decode", model_file, "tokens.txt", "--format", "label-studio").out)
    assert names()[3] != other[0]["predictions"][0]["model_version"]


def test_an_audit_lists_disputed_texts_first_and_is_no_training_data(ldcrf):
    suspects = audit([NOTES, FULL], top=3)
    assert suspects[0].is_disputed
    assert suspects[0].id in {str(one["id"]) for one in TASKS if len(one["annotations"]) > 1}
    for format in ("jsonl", "doccano", "label-studio"):
        Path("a.json").write_text(
            ldcrf("audit", NOTES, "--top", 3, "--format", format).out, "utf-8"
        )
        with pytest.raises(LDCRFError, match=r"no labels|nobody has|that are labelled"):
            read([NOTES, "a.json"])


def test_what_an_audit_of_tokens_sends_to_a_tool_corrects_them(ldcrf):
    rows = [f"Ada B-PER\nleft O\nOslo {'B-LOC' if n else 'O'}\n{n} O\n\n" for n in range(12)]
    Path("a.txt").write_text("".join(rows))
    row = json.loads(ldcrf("audit", "a.txt", "--top", 1, "--format", "doccano").out)
    assert (row["label"], row["audit"]) == ([ADA], "suggested: Oslo (LOC)")
    write("all.jsonl", [row | {"label": [ADA, OSLO], "Comments": []}])
    assert marked("all.jsonl", "a.txt") == ["B-PER O B-LOC O"] * 12


@pytest.mark.parametrize("tool", ["doccano", "label-studio", "prodigy", "jsonl"])
def test_four_rounds_offer_no_sentence_twice(ldcrf, model, tool):
    write("pool.jsonl", [{"text": f"Ship {n}x left.\r\nIt lies at {n}y."} for n in range(6)])
    offered = []
    for number in range(4):
        earlier = ["--exclude", *(f"{n}.json" for n in range(number))] if number else []
        out = ldcrf("select", model, "pool.jsonl", "--top", 3, "--format", tool, *earlier).out
        Path(f"{number}.json").write_text(out, "utf-8")
        rows = json.loads(out) if tool == "label-studio" else map(json.loads, out.splitlines())
        offered += [row["data"]["note"] if "data" in row else row["text"] for row in rows]
    assert len(offered) == len({*offered}) == 12


def test_an_export_offers_only_its_untouched_texts_and_whole_if_asked(model):
    text = "Fog came. Ada left."
    write("export.jsonl", [*TASKS, task(note=text)])
    tagger = Tagger.load(model)
    assert {pick.text for pick in select(tagger, "export.jsonl")} == {"Fog came.", "Ada left."}
    assert [pick.text for pick in select(tagger, "export.jsonl", whole=True)] == [text]
    assert len(select(tagger, [text, *TRUTH], exclude=["export.jsonl"])) == 2
