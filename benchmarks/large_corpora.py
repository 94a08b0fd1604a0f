"""``ldcrf train`` with no settings on ever more tokens, beside python-crfsuite within 8 GB.

The text is JNLPBA again and again. Real text goes on bringing new words, and so new features, so
each copy spells its rare words anew. The scores would say nothing, and are not shown.
"""

import subprocess
import sys
import time
from argparse import ArgumentParser
from collections import Counter
from collections.abc import Iterator
from itertools import count
from pathlib import Path
from random import Random
from string import ascii_lowercase
from tempfile import TemporaryDirectory

import psutil

from benchmarks import usual_crfsuite
from benchmarks.automatic import write_corpus
from benchmarks.common import ROOT
from benchmarks.measuring import header, row
from benchmarks.processes import run

_RARE = 2  # uses at most
_MOST_MEGABYTES = 8000
_LOOK_SECONDS = 0.05


def _copies(sentences: list[list[list[str]]]) -> Iterator[list[str]]:
    """The lines of sentence after sentence, without end."""
    uses = Counter(word for tokens in sentences for word, _ in tokens)
    rare = [word for word, times in uses.items() if times <= _RARE]
    for copy in count():
        letters = "".join(Random(copy).sample(ascii_lowercase, 26)) if copy else ascii_lowercase
        cipher = str.maketrans(ascii_lowercase + ascii_lowercase.upper(), letters + letters.upper())
        new = {word: word.translate(cipher) for word in rare}
        for tokens in sentences:
            yield [f"{new.get(word, word)}\t{label}\n" for word, label in tokens]


def write_large(folder: Path, tokens: int) -> Path:
    source, _ = write_corpus("jnlpba", folder)
    with (path := folder / "large.tsv").open("w", encoding="utf-8") as file:
        for lines in _copies(list(usual_crfsuite.sentences(str(source)))):
            file.writelines([*lines, "\n"])
            if (tokens := tokens - len(lines)) <= 0:
                break
    return path


def _peer(data: Path) -> tuple[float, int]:
    """Its seconds and peak MB. It is stopped once it has passed the limit."""
    command = [sys.executable, "-m", usual_crfsuite.__name__, data, data.with_name("peer")]
    began, peak = time.perf_counter(), 0
    with subprocess.Popen(list(map(str, command)), cwd=ROOT) as process:
        while peak <= _MOST_MEGABYTES and process.poll() is None:
            peak = max(peak, psutil.Process(process.pid).memory_info().rss // 1024_000)
            time.sleep(_LOOK_SECONDS)
        process.kill()
    if process.returncode and peak <= _MOST_MEGABYTES:
        raise RuntimeError(f"CRFsuite ended with the status {process.returncode}")
    return time.perf_counter() - began, peak


def main() -> None:
    parser = ArgumentParser(description=__doc__)
    parser.add_argument("millions", nargs="*", type=float, default=[0.25, 2.5, 25])
    sizes = parser.parse_args().millions
    run("torch_ldcrf", "compile")
    header("million tokens", "CRFsuite's time", "ours", "peak MB, peer / ours", "our weights")
    for millions in sizes:
        with TemporaryDirectory() as name:
            data = write_large(Path(name), round(millions * 1e6))
            ours = run("torch_ldcrf", "train", "--train", data, "--out", Path(name, "run"))
            seconds, peak = _peer(data)
        cells = [f"{seconds:.0f} s", f"{ours.seconds:.1f} s, {seconds / ours.seconds:.1f}×"]
        if peak > _MOST_MEGABYTES:
            cells = [f"out of memory after {seconds:.0f} s", f"{ours.seconds:.1f} s"]
        row(str(millions), *cells, f"{peak:,} / {ours.megabytes:,}", ours.weights)


if __name__ == "__main__":
    main()
