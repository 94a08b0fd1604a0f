"""Training and tagging beside python-crfsuite, and the head beside pytorch-crf.

Training and file rows time whole processes, imports included. The optimum is the lowest loss of our
runs, and a run's time to get within 0.1% of it is read from its log. Ours then adds the time that
it took to save and exit; CRFsuite's is stopped there. CRFsuite always uses one thread.
"""

import os
import re
import subprocess
import sys
import time
from argparse import ArgumentParser
from collections.abc import Sequence
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import NamedTuple

import pycrfsuite
import torch

from benchmarks import crfsuite_peer, hardware, head
from benchmarks.common import ROOT, TEMPLATE, header, row, seconds
from torch_ldcrf import Tagger
from torch_ldcrf.data.corpora import corpus_file

PEER = ["-m", "benchmarks.crfsuite_peer"]
# Children report their own peak memory, as `wait4` would count this process's too.
REPORTING = (
    "import atexit,runpy,sys; atexit.register(lambda: print(open('/proc/self/status').read(), "
    "file=sys.stderr)); sys.argv = sys.argv[2:]; runpy.run_module(sys.argv[0], "
    "run_name='__main__')"
)


class Run(NamedTuple):
    seconds: float
    megabytes: int
    losses: list[tuple[float, float]]  # when, and the loss then
    weights: str

    def seconds_to(self, target: float) -> float:
        return (
            next(when for when, loss in self.losses if loss <= target)
            + self.seconds
            - self.losses[-1][0]
        )


def run(arguments: Sequence[object], stop_at: float = 0.0) -> Run:
    began, losses, log = time.perf_counter(), [], ""
    command = [sys.executable, "-c", REPORTING, *map(str, arguments)]
    with subprocess.Popen(
        command, stdout=subprocess.DEVNULL, stderr=subprocess.PIPE, text=True, cwd=ROOT
    ) as process:
        for line in process.stderr or ():
            log += line
            if loss := re.search(r"loss ([\d.]+)", line):
                losses.append((time.perf_counter() - began, float(loss[1])))
                if float(loss[1]) <= stop_at:
                    log += Path(f"/proc/{process.pid}/status").read_text()
                    process.kill()
    if process.returncode > 0:
        raise RuntimeError(log)
    weights = re.search(r"([\d,]+) weights|features (\d+)", log)
    peak = int(re.findall(r"VmHWM:\s+(\d+)", log)[0]) // 1000
    return Run(
        time.perf_counter() - began, peak, losses, (weights[1] or weights[2]) if weights else ""
    )


def ours(data: Path, out: Path, threads: int, *flags: object) -> Run:
    return run(
        [
            "-m",
            "torch_ldcrf",
            "train",
            "--train",
            data,
            "--template",
            TEMPLATE,
            "--out",
            out,
            "--overwrite",
            "--threads",
            threads,
            *flags,
        ]
    )


def compare(work: str, peer: Run, peer_seconds: float, runs: list[Run], times: list[float]) -> None:
    cells = [f"{taken:.1f} s, {peer_seconds / taken:.1f}×" for taken in times]
    row(work, f"{peer_seconds:.1f} s", *cells, f"{peer.megabytes} / {runs[0].megabytes}")


def crf(work: str, data: Path, kind: str, folder: Path, stop_early: bool) -> Run:
    flags = ["--set", "constraints=false", "--set", "tolerance=1e-4"]
    flags += ["--set", "supported=true", "--set", "transitions=seen"] if kind == "supported" else []
    runs = [ours(data, folder / "crf", threads, *flags) for threads in (2, 1)]
    optimum = min(found.losses[-1][1] for found in runs)
    peer = run([*PEER, "train", data, folder / "peer", kind], 1.001 * optimum * stop_early)
    work += f" (optimum {optimum:.1f}; weights {peer.weights} / {runs[0].weights})"
    compare(
        work,
        peer,
        peer.seconds_to(1.001 * optimum),
        runs,
        [r.seconds_to(1.001 * optimum) for r in runs],
    )
    return peer


def noun_phrases(folder: Path) -> None:
    train, test = (folder / name for name in ("train.txt", "test.txt"))
    for path in (train, test):
        path.write_text(
            re.sub(
                r" [BI]-(?!NP)\w+$",
                " O",
                corpus_file("conll2000", path.name).read_text(),
                flags=re.M,
            )
        )
    ours(
        test,
        folder / "latent",
        2,
        "--states",
        2,
        "--max-iter",
        2,
        "--test",
        test,
        "--set",
        "supported=true",
    )  # compiles
    peer = crf("NP CRF", train, "complete", folder, stop_early=False)
    runs = [ours(train, folder / "latent", threads, "--states", 4) for threads in (2, 1)]
    compare("4-state NP model, to convergence", peer, peer.seconds, runs, [r.seconds for r in runs])

    (million := folder / "million.txt").write_text(test.read_text() * 21)
    peer = run([*PEER, "tag", folder / "peer", million])
    runs = [
        run(
            [
                "-m",
                "torch_ldcrf",
                "decode",
                folder / "crf/model.safetensors",
                million,
                "--threads",
                n,
            ]
        )
        for n in (2, 1)
    ]
    compare(
        "tagging a million tokens, file to file",
        peer,
        peer.seconds,
        runs,
        [r.seconds for r in runs],
    )

    rows = [[(word, pos) for word, pos, _ in row] for row in crfsuite_peer.sentences(str(test))]
    theirs, tagger = pycrfsuite.Tagger(), Tagger.load(folder / "latent/model.safetensors")
    theirs.open(str(folder / "peer"))
    gold = [[token[2] for token in row] for row in crfsuite_peer.sentences(str(test))]
    times = []
    for threads in (2, 1):
        torch.set_num_threads(threads)
        times.append(
            seconds(
                lambda: [theirs.tag(crfsuite_peer.features(r)) for r in rows],
                lambda: [tagger.tag([r]) for r in rows],
                lambda: tagger.decode(rows),
            )
        )
    proven = sum(found.proven for found in tagger.decode(rows))
    for index, work in [
        (1, "latent, `exact`, one sentence per call"),
        (2, f"the same in one call ({proven} of {len(gold)} proven)"),
    ]:
        row(
            work,
            f"{times[0][0]:.2f} s",
            *(f"{t[index]:.2f} s, {t[0] / t[index]:.1f}×" for t in times),
            "",
        )


def main() -> None:
    parts = ["np", "supported", "complete", "head", "hardware"]
    parser = ArgumentParser(description=__doc__)
    parser.add_argument("--only", nargs="+", choices=parts, default=parts)
    chosen = parser.parse_args().only
    os.environ.pop("OMP_NUM_THREADS", None)
    header("work", "python-crfsuite", "2 threads", "1 thread", "peak MB, peer / ours")
    with TemporaryDirectory() as folder:
        if "np" in chosen:
            noun_phrases(Path(folder))
        for kind in (kind for kind in ("supported", "complete") if kind in chosen):
            crf(
                f"22 labels, {kind}",
                corpus_file("conll2000", "train.txt"),
                kind,
                Path(folder),
                stop_early=True,
            )
    for name, module in [("head", head), ("hardware", hardware)]:
        if name in chosen:
            module.main()


if __name__ == "__main__":
    main()
