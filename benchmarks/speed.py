"""Training and tagging beside python-crfsuite, and the head beside pytorch-crf.

Training and file rows time whole processes, imports included. The optimum is the lowest loss of our
runs, and a run's time to get within 0.1% of it is read from its log. Saving and exiting are added,
except for CRFsuite with 22 labels, which is stopped there. CRFsuite always uses one thread.
"""

import os
import re
from argparse import ArgumentParser
from pathlib import Path
from tempfile import TemporaryDirectory

import pycrfsuite

from benchmarks import crfsuite_peer, hardware, head
from benchmarks.measuring import header, row, seconds
from benchmarks.processes import Run, run, train
from torch_ldcrf import Tagger
from torch_ldcrf.data.files.corpora import corpus_file
from torch_ldcrf.native.threads import use_threads

PEER = "benchmarks.crfsuite_peer"
THREADS = 2, 1
SUPPORTED = "--set", "supported=true", "--set", "transitions=seen"


def compare(work: str, peer: Run, runs: list[Run]) -> None:
    cells = [f"{ours.seconds:.1f} s, {peer.seconds / ours.seconds:.1f}×" for ours in runs]
    row(work, f"{peer.seconds:.1f} s", *cells, f"{peer.megabytes} / {runs[0].megabytes}")


def compile_kernels(folder: Path) -> None:
    data = corpus_file("conll2000", "test.txt")
    for flags in [("--states", 2), (), SUPPORTED]:
        train(data, folder / "warm", 2, "--max-iter", 8, *flags)
        run("torch_ldcrf", "decode", folder / "warm/model.safetensors", data)


def crf(work: str, data: Path, kind: str, folder: Path, let_peer_finish: bool = False) -> Run:
    flags = ["--set", "constraints=false", "--set", "tolerance=1e-6"]
    flags += SUPPORTED if kind == "supported" else ()
    runs = [train(data, folder / "crf", threads, *flags) for threads in THREADS]
    optimum = min(ours.losses[-1][1] for ours in runs)
    target = 1.001 * optimum
    peer = run(PEER, "train", data, folder / "peer", kind, kill_at=0 if let_peer_finish else target)
    work += f" (optimum {optimum:.1f}; weights {peer.weights} / {runs[0].weights})"
    compare(work, peer.stopped_at(target), [ours.stopped_at(target) for ours in runs])
    return peer


def tag_file(data: Path, model: Path, peer_model: Path) -> None:
    """The median of three runs each, as they are short."""
    commands = [("torch_ldcrf", "decode", model, data, "--threads", n) for n in THREADS]
    rounds = [[run(PEER, "tag", peer_model, data), *(run(*c) for c in commands)] for _ in range(3)]
    peer, *runs = (sorted(repeats)[1] for repeats in zip(*rounds, strict=True))
    compare("tagging a million tokens, file to file", peer, runs)


def tag_sentences(data: Path, model: Path, peer_model: Path) -> None:
    rows = [[(word, pos) for word, pos, _ in s] for s in crfsuite_peer.sentences(str(data))]
    theirs = pycrfsuite.Tagger()
    ours = Tagger.load(model)
    theirs.open(str(peer_model))
    times = []
    for threads in THREADS:
        use_threads(threads)
        times.append(
            seconds(
                lambda: [theirs.tag(crfsuite_peer.features(r)) for r in rows],
                lambda: [ours.tag([r]) for r in rows],
                lambda: ours.decode(rows),
            )
        )
    alone = run(PEER, "tag", peer_model, data), run("benchmarks.one_per_call", model, data)
    proven = sum(found.proven for found in ours.decode(rows))
    works = [
        ("latent, `exact`, one sentence per call", " / ".join(str(r.megabytes) for r in alone)),
        (f"the same in one call ({proven} of {len(rows)} proven)", ""),
    ]
    for index, (work, memory) in enumerate(works, 1):
        cells = [f"{taken[index]:.2f} s, {taken[0] / taken[index]:.1f}×" for taken in times]
        row(work, f"{times[0][0]:.2f} s", *cells, memory)


def noun_phrases(folder: Path) -> None:
    data, test, million = (folder / name for name in ("train.txt", "test.txt", "million.txt"))
    for path in (data, test):
        chunks = corpus_file("conll2000", path.name).read_text()
        path.write_text(re.sub(r" [BI]-(?!NP)\w+$", " O", chunks, flags=re.M))
    million.write_text((data.read_text() + test.read_text()) * 4)
    peer = crf("NP CRF", data, "complete", folder, let_peer_finish=True)
    runs = [train(data, folder / "latent", threads, "--states", 4) for threads in THREADS]
    compare("4-state NP model, to convergence", peer, runs)
    tag_file(million, folder / "crf/model.safetensors", folder / "peer")
    tag_sentences(test, folder / "latent/model.safetensors", folder / "peer")


def main() -> None:
    parts = ["np", "supported", "complete", "head", "hardware"]
    parser = ArgumentParser(description=__doc__)
    parser.add_argument("--only", nargs="+", choices=parts, default=parts)
    chosen = parser.parse_args().only
    os.environ.pop("OMP_NUM_THREADS", None)
    with TemporaryDirectory() as name:
        if {"np", "supported", "complete"}.intersection(chosen):
            compile_kernels(Path(name))
            header("work", "python-crfsuite", "2 threads", "1 thread", "peak MB, peer / ours")
        if "np" in chosen:
            noun_phrases(Path(name))
        for kind in (kind for kind in ("supported", "complete") if kind in chosen):
            crf(f"22 labels, {kind}", corpus_file("conll2000", "train.txt"), kind, Path(name))
    for part, module in [("head", head), ("hardware", hardware)]:
        if part in chosen:
            module.main()


if __name__ == "__main__":
    main()
