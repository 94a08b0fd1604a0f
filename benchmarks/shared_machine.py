"""The default threads beside one thread and all of them, with and without a busy process."""

import os
import subprocess
import sys
from argparse import ArgumentParser
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from tempfile import TemporaryDirectory

from benchmarks.measuring import header, row
from benchmarks.processes import run
from torch_ldcrf.data.files.corpora import DEMO
from torch_ldcrf.native.cores import usable_cores

_ENCODED_LINES = 2500


@contextmanager
def _beside_a_busy_process(is_wanted: bool) -> Iterator[None]:
    if not is_wanted:
        yield
        return
    with subprocess.Popen([sys.executable, "-c", "while True: pass"]) as process:
        try:
            yield
        finally:
            process.kill()


def _jobs(recordings: Path, text: Path, encoder: str, folder: Path) -> dict[str, list[object]]:
    def train(name: str, data: Path, *flags: object) -> list[object]:
        return ["train", "--train", data, "--out", folder / name, "--overwrite", *flags]

    lines = (DEMO / "train.txt").read_text().splitlines(keepends=True)
    (short := folder / "short.txt").write_text("".join(lines[:_ENCODED_LINES]))
    tuned = "--encoder", encoder, "--encoder-mode", "finetune", "--max-iter", 1
    return {
        "training on recordings, 2 epochs": train("recordings", recordings, "--max-iter", 2),
        "tagging recordings": ["decode", folder / "recordings", recordings],
        "training on text": train("text", text),
        "tagging text": ["decode", folder / "text", text],
        "fine-tuning, 1 epoch": train("encoder", short, *tuned),
        "tagging with an encoder": ["decode", folder / "encoder", short],
    }


def main() -> None:
    parser = ArgumentParser(description=__doc__)
    parser.add_argument("recordings", type=Path, help="a table with labels")
    parser.add_argument("text", type=Path, help="a labelled corpus")
    parser.add_argument("--encoder", default="distilbert/distilroberta-base")
    given = parser.parse_args()
    os.environ.pop("OMP_NUM_THREADS", None)
    header("job", "idle: all threads", "idle: default", "busy: one thread", "busy: default")
    with TemporaryDirectory() as name:
        jobs = _jobs(given.recordings.resolve(), given.text.resolve(), given.encoder, Path(name))
        for job, command in jobs.items():
            cells = []
            for is_busy, threads in [(False, usable_cores()), (True, 1)]:
                with _beside_a_busy_process(is_busy):
                    fixed = run("torch_ldcrf", *command, "--threads", threads).seconds
                    default = run("torch_ldcrf", *command).seconds
                cells += [f"{fixed:.1f} s", f"{default / fixed:.2f}×"]
            row(job, *cells)


if __name__ == "__main__":
    main()
