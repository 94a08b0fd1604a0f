"""Reads exports of Label Studio in which two people labelled every text, as whole processes."""

import json
from pathlib import Path
from tempfile import TemporaryDirectory

from benchmarks.measuring import header, row
from benchmarks.processes import run

_SIZES = (10_000, 100_000)  # records


def _record(number: int) -> dict[str, object]:
    task, person = divmod(number, 2)
    text = f"Ada Lund sailed to Bergen on day {task}."
    kind = "PERSON" if person or task % 10 else "SHIP"
    label = [{"start": 0, "end": 8, "text": text[:8], "labels": [kind]}]
    return {"id": task, "note": text, "ner": label, "annotator": person, "annotation_id": number}


def main() -> None:
    header("records", "seconds", "peak MB")
    with TemporaryDirectory() as name:
        for size in _SIZES:
            (path := Path(name, "export.json")).write_text(
                json.dumps(list(map(_record, range(size))))
            )
            taken = run("benchmarks.read_table", "ldcrf", path)
            row(f"{size:,}", f"{taken.seconds:.1f}", taken.megabytes)


if __name__ == "__main__":
    main()
