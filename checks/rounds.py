"""Two rounds of labelling in the real Label Studio and doccano. ``make check-tools`` runs this.

A script plays the people. Every export must then give exactly the spans that they left.
"""

import json
import os
import re
import shutil
import subprocess
import sys
from argparse import ArgumentParser
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

from checks.label_studio import serving
from torch_ldcrf import read

Spans = list[tuple[int, int, str]]

HERE = Path(__file__).parent
NOTES = HERE.parent / "examples/harbour/notes.jsonl"
MARKED = [
    "🙂🙂 [Rosa Blom:PERSON] sailed to [Port Talbot:PORT] today",
    "Late again\r\n[Ines de Wit:PERSON] left [Saint Malo:PORT]",
    "👩‍✈️ [Okafor:PERSON] phoned\r\n\r\n[Le Havre:PORT] twice",
    "The [Vega:SHIP] brought [14:TONNES] tonnes of cable",
    "Nothing came in on Sunday",
    "[Mira Holt:PERSON] and the [Tern:SHIP] lie at [Ostend:PORT]",
    "Crane two is out of order 🛠",
    "[Leith:PORT] sent [Olaf Berg:PERSON] home",
]
ROUND = len(MARKED) // 2
NAMES = "ner", "body", "note"  # of the labels, of the text, and of its field
INTERFACE = f"""<View><Labels name="{NAMES[0]}" toName="{NAMES[1]}">
<Label value="PERSON"/><Label value="PORT"/><Label value="TONNES"/><Label value="SHIP"/>
</Labels><Text name="{NAMES[1]}" value="${NAMES[2]}"/></View>"""
EXPORTS = {"JSON": "json", "JSON_MIN": "min.json", "CSV": "csv", "TSV": "tsv", "CONLL2003": "conll"}


def _unmarked(marked: str) -> tuple[str, Spans]:
    spans = []
    while found := re.search(r"\[(.*?):(\w+)\]", marked):
        spans.append((found.start(), found.start() + len(found[1]), found[2]))
        marked = marked.replace(found[0], found[1], 1)
    return marked, spans


TRUTH = dict(map(_unmarked, MARKED))


def entities_in(files: list[Path], **keys: Any) -> dict[str, list[tuple[str, str]]]:
    """What training would learn from: by sentence, the words and type of each entity."""
    found: dict[str, list[tuple[str, str]]] = {}
    for tokens, labels in read(files, **keys):
        words = list(map(str, tokens))
        assert "".join(words) not in found, f"{files} give {words} twice"
        entities = found["".join(words)] = []
        for word, label in zip(words, labels, strict=True):
            if label != "O":
                before = entities.pop()[0] if label.startswith("I-") else ""
                entities.append((before + word, label[2:]))
    return found


def check(files: list[Path], texts: list[str], **keys: Any) -> None:
    """The files have these texts and no others, with the true spans."""
    found = entities_in(files, **keys)
    expected = [(t[a:b].replace(" ", ""), kind) for t in texts for a, b, kind in TRUTH[t]]
    assert sorted(e for own in found.values() for e in own) == sorted(expected), (files, found)
    assert sorted("".join(found)) == sorted("".join("".join(texts).split())), (files, found)
    print(f"  {', '.join(file.name for file in files)}: {len(expected)} spans, all as corrected")


def ldcrf(*arguments: object, out: Path | None = None) -> str:
    command = [sys.executable, "-m", "torch_ldcrf", *map(str, arguments)]
    done = subprocess.run(command, capture_output=True, check=False)
    assert done.returncode == 0, done.stderr.decode()
    if out is not None:
        out.write_bytes(done.stdout)
    return done.stdout.decode()


def _regions(text: str, spans: Spans) -> list[dict[str, Any]]:
    values = ({"start": a, "end": b, "text": text[a:b], "labels": [kind]} for a, b, kind in spans)
    return [
        {"from_name": NAMES[0], "to_name": NAMES[1], "type": "labels", "value": v} for v in values
    ]


def in_label_studio(venv: Path, folder: Path, pool: Path) -> None:
    with serving(venv, folder / "server") as studio:
        project = studio.call("projects/", {"title": "harbour", "label_config": INTERFACE})["id"]
        second = studio.call("users/", {"email": "second@example.org", "username": "second"})["id"]
        run, done, offered = folder / "first", list[str](), list[str]()
        ldcrf("train", "--train", NOTES, "--out", run)
        flags: list[object] = ["--project-names", ",".join(NAMES)]  # The next model knows them.
        for number in (1, 2):
            print(f"Label Studio, round {number}")
            wanted = "--whole", "--top", ROUND, "--format", "label-studio"
            tasks = json.loads(ldcrf("select", run, pool, *wanted, *flags))
            studio.validate(INTERFACE, tasks)
            imported = studio.call(f"projects/{project}/import?return_task_ids=true", tasks)
            assert imported["prediction_count"] == ROUND, imported
            texts = [task["data"][NAMES[2]] for task in tasks]
            for index, (task, text) in enumerate(zip(imported["task_ids"], texts, strict=True)):
                path = f"tasks/{task}/annotations/"
                if (number, index) == (1, 0):
                    studio.call(path, {"result": [], "was_cancelled": True})
                    continue
                if index == 1:  # The second person corrects the first.
                    studio.call(path, {"result": _regions(text, [(0, len(text), "SHIP")])})
                who = {"completed_by": second} if index == 1 else {}
                studio.call(path, {"result": _regions(text, TRUTH[text]), **who})
                done.append(text)
            offered += texts
            for kind, suffix in EXPORTS.items():
                file = folder / f"studio-{number}.{suffix}"
                file.write_bytes(studio.fetch(f"projects/{project}/export?exportType={kind}"))
                check([file], done)
            run, export = folder / f"studio-{number}", folder / f"studio-{number}.json"
            ldcrf("train", "--train", NOTES, export, "--out", run)
            flags = ["--exclude", export]
        assert sorted(offered) == sorted(TRUTH), offered
        check([folder / "studio-2.csv", folder / "studio-1.json"], done)
        suspects = json.loads(ldcrf("audit", NOTES, export, "--top", 5, "--format", "label-studio"))
        studio.validate(INTERFACE, suspects)
        assert studio.call(f"projects/{project}/import", suspects)["task_count"] == len(suspects)


def _in_units(text: str, spans: Spans) -> list[list[Any]]:
    """As doccano's page counts, in JavaScript."""
    edges = ([len(text[:edge].encode("utf-16-le")) // 2 for edge in span[:2]] for span in spans)
    return [[*own, span[2]] for own, span in zip(edges, spans, strict=True)]


def in_doccano(venv: Path, folder: Path, pool: Path, is_shared: bool) -> None:
    """Its members either share their labels, or each get a file of their own."""
    name = "shared" if is_shared else "apart"
    environment = os.environ | {"DOCCANO_HOME": str(folder / f"home-{name}")}
    command = [str(venv / "bin/python"), "-P", str(HERE / "doccano_commands.py")]
    pipes: dict[str, Any] = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True}
    with subprocess.Popen(command, env=environment, **pipes) as process:

        def call(*arguments: object) -> Any:
            assert process.stdin is not None
            assert process.stdout is not None
            print(json.dumps(arguments, default=str), file=process.stdin, flush=True)
            return json.loads(process.stdout.readline())

        people = "first", "second"
        project = call("new_project", ["admin", *people], is_shared)
        run, done, tasks = folder / "first", list[str](), list[Path]()
        for number in (1, 2):
            print(f"doccano, {name}, round {number}")
            flags = ["--whole", "--top", ROUND, *(["--exclude", *tasks] if tasks else [])]
            tasks.append(folder / f"tasks-{name}-{number}.jsonl")
            lines = ldcrf("select", run, pool, "--format", "doccano", *flags, out=tasks[-1])
            assert call("import_file", project, "admin", tasks[-1]) == []
            for index, task in enumerate(map(json.loads, lines.splitlines())):
                text = task["text"]
                assert call("spans_of", project, text) == task["label"]
                if (number, index) != (1, 0):  # It is skipped.
                    call("label", project, people[index % 2], text, _in_units(text, TRUTH[text]))
                    done.append(text)
            call("export", project, exported := folder / f"doccano-{name}-{number}", True)
            files = sorted(exported.iterdir())
            check(files, done)
            run = folder / f"run-{name}-{number}"
            ldcrf("train", "--train", NOTES, *files, "--out", run)
        assert len({*done}) == len(TRUTH) - 1, done
        call("export", project, folder / f"doccano-{name}-everything", False)
        ldcrf(
            "audit", NOTES, *files, "--top", 5, "--format", "doccano", out=folder / "suspects.jsonl"
        )
        assert call("import_file", project, "admin", folder / "suspects.jsonl") == []


def main() -> None:
    parser = ArgumentParser(description=__doc__)
    parser.add_argument("venvs", type=Path, help="the folder with a venv for each tool")
    parser.add_argument("--keep", type=Path, help="a folder to copy the exports to")
    arguments = parser.parse_args()
    with TemporaryDirectory() as name:
        folder = Path(name)
        pool = folder / "pool.jsonl"
        rows = ({"ref": f"n{number}", "text": text} for number, text in enumerate(TRUTH))
        pool.write_text("".join(json.dumps(row) + "\n" for row in rows))
        in_label_studio(arguments.venvs / "label-studio", folder, pool)
        for is_shared in (True, False):
            in_doccano(arguments.venvs / "doccano", folder, pool, is_shared)
        for path in [*folder.glob("studio-2.*"), *folder.glob("doccano-*-[2e]*/*")]:
            if arguments.keep:
                (target := arguments.keep / path.relative_to(folder)).parent.mkdir(exist_ok=True)
                shutil.copy(path, target)
    print("Every export gave exactly the corrected spans.")


if __name__ == "__main__":
    main()
