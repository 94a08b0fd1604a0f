"""The papers' tables, under their own conditions. Name some to run only those.

Each model comes from ``ldcrf train CONFIG`` in a process of its own.
"""

import sys
import time
from collections.abc import Callable, Sequence
from functools import cache
from pathlib import Path
from statistics import fmean, pstdev
from tempfile import TemporaryDirectory
from typing import Any, NamedTuple

from benchmarks.common import ROOT, Scored, load_config, p_value, scored
from benchmarks.measuring import header, row
from benchmarks.processes import Run, run
from torch_ldcrf.config import Config
from torch_ldcrf.engine.engine import Engine
from torch_ldcrf.storage.model_files import read_model
from torch_ldcrf.training.data.prepared import prepare
from torch_ldcrf.training.data.splits import read_files
from torch_ldcrf.training.optimisers import optimiser_for
from torch_ldcrf.training.optimisers.objective import Objective
from torch_ldcrf.training.pipeline import start
from torch_ldcrf.training.recipes import recipe_for

CRF = ("states=1", "stages=[]", "max_iter=100")
PERCEPTRON = ("algorithm=perceptron", "batch_size=8", "max_iter=10")
MEMM = ("kind=memm", "max_iter=100")
_RATES = ("precision", "recall", "f1")


class Model(NamedTuple):
    engine: Engine
    config: Config
    process: Run

    def test(self, decoder: str | None = None, **options: Any) -> Scored:
        return scored(self.engine, read_files(self.config).test, self.config, decoder, **options)


@cache
def trained(name: str, *changes: str) -> Model:
    flags = [word for change in changes for word in ("--set", change)]
    with TemporaryDirectory() as out:
        done = run("torch_ldcrf", "train", ROOT / f"configs/{name}.toml", "--out", out, *flags)
        return Model(read_model(Path(out)), load_config(name), done)


def compare(rows: Sequence[tuple[str, Scored, Sequence[float]]], first: str) -> None:
    """``first`` is the score that stands before the rates, here and in the published figures."""
    header("", first, "precision", "recall", "F1")
    for name, found, published in rows:
        ours = (found.scores[key] for key in (first, *_RATES))
        row(name, *(f"{a:.2f} ({b:.2f})" if b else a for a, b in zip(ours, published, strict=True)))


def headlines() -> None:
    header("config", "weights", "test F1", "published", "seconds at most", "peak MB")
    for name, changes, seeds, published in [
        ("sun_tsujii_np", (), 3, 91.17),
        ("sun_tsujii_np", ("states=1",), 1, 90.63),
        ("sun2008", (), 3, 94.34),
        ("sha_pereira_complete", (), 1, 94.38),
        ("sha_pereira_supported", (), 1, ""),
        ("sha_pereira_supported", PERCEPTRON, 1, 94.09),
        ("sha_pereira_supported", MEMM, 1, 93.70),
    ]:
        models = [trained(name, *changes, *[f"seed={s}"] * (s > 0)) for s in range(seeds)]
        f1 = [m.test().scores["f1"] for m in models]
        runs = [m.process for m in models]
        spread = f"{fmean(f1):.2f}" + f" ± {pstdev(f1):.2f}" * (seeds > 1)
        costs = round(max(r.seconds for r in runs)), max(r.megabytes for r in runs)
        row(" ".join([f"`{name}`", *changes[:1]]), runs[0].weights, spread, published, *costs)


def sun2008() -> None:
    """Tables 4 and 5."""
    latent = trained("sun2008_words")
    crf = trained("sun2008_words", *CRF).test()
    blp = latent.test("blp")
    bhp = latent.test("bhp")
    rows = [
        ("`blp`", blp, (97.01, 90.33, 88.91, 89.61)),
        ("`bhp`", bhp, (96.52, 90.26, 88.21, 89.22)),
        ("`bmp`", latent.test("bmp"), (97.26, 89.83, 89.06, 89.44)),
        ("CRF", crf, (96.11, 88.12, 88.03, 88.08)),
        ("`exact`", latent.test(), (0, 0, 0, 0)),
    ]
    compare(rows, "accuracy")
    header("`blp` against", "F1 gap", "accuracy gap", "McNemar's p")
    for name, other, published in [
        ("`bhp`", bhp, (0.39, 0.49, 1e-10)),
        ("CRF", crf, (1.53, 0.90, 5e-13)),
    ]:
        gaps = [f"{blp.scores[key] - other.scores[key]:.2f}" for key in ("f1", "accuracy")]
        ours = [*gaps, p_value(blp.right, other.right)]
        row(name, *(f"{a} ({b})" for a, b in zip(ours, published, strict=True)))


def sun_tsujii_np() -> None:
    """Tables 4 and 5."""
    latent = trained("sun_tsujii_np")
    rows = [
        ("`ldi`, 30 steps", latent.test("ldi"), (60.98, 91.76, 90.59, 91.17)),
        ("`ldi`, 10,000 steps", latent.test("ldi", max_steps=10_000), (60.88, 91.72, 90.61, 91.16)),
        ("`ldi_mbr`", latent.test("ldi_mbr"), (0, 92.22, 90.40, 91.30)),
        ("`bhp`", latent.test("bhp"), (59.34, 91.54, 90.30, 90.91)),
        ("CRF", trained("sun_tsujii_np", *CRF).test(), (58.37, 90.92, 90.33, 90.63)),
    ]
    compare(rows, "sentences")


def sun_tsujii_jnlpba() -> None:
    """Table 3."""
    latent = trained("sun_tsujii_jnlpba")
    rows = [
        ("`ldi`, 30 steps", latent.test("ldi"), (40.64, 68.34, 66.50, 67.41)),
        ("`ldi`, 10,000 steps", latent.test("ldi", max_steps=10_000), (40.76, 68.36, 66.45, 67.39)),
        ("`bmp`", latent.test("bmp"), (39.10, 65.85, 66.49, 66.16)),
        ("`bhp`", latent.test("bhp"), (39.93, 67.60, 65.46, 66.51)),
        ("CRF", trained("sun_tsujii_jnlpba", *CRF).test(), (37.44, 63.69, 64.66, 64.17)),
    ]
    compare(rows, "sentences")
    print(f"\nTraining: {latent.process.seconds:.0f} s, {latent.process.megabytes:,} MB.")


def sha_pereira_trainers(limit: float = 30.0) -> None:
    """Table 3: each runs until it is within 1% of the optimum, or for ``limit`` seconds."""
    target = 1.01 * trained("sha_pereira_supported").process.losses[-1][1]
    header("trainer", "iterations", "seconds", "loss", "test F1")
    keys_by_trainer: dict[str, dict[str, Any]] = {
        "preconditioned_cg": {"cg_diagonal": "hessian"},
        "mixed_cg": {"cg_diagonal": "hessian"},
        "cg": {},
        "lbfgs": {"precondition": False},
        "gis": {},
    }
    for name, keys in keys_by_trainer.items():
        config = load_config("sha_pereira_supported", algorithm=name, **keys)
        splits = read_files(config).holding_out(config.data.dev_share)
        engine, data = start(recipe_for(config, prepare(config, splits)).job)
        optimiser = optimiser_for(config.train, False)(Objective(engine.module, data, config.train))
        began = time.perf_counter()
        steps = 0
        while (taken := time.perf_counter() - began) < limit and optimiser.value > target:
            optimiser.step()
            steps += 1
        optimiser.publish()
        f1 = scored(engine, splits.test, config).scores["f1"]
        row(f"`{name}`", steps, f"{taken:.1f}", round(optimiser.value), f1)


def sha_pereira_tests() -> None:
    """Table 4, without the row that needs the SVM's output."""
    right = {"CRF": trained("sha_pereira_complete").test().right}
    for name, changes in [("MEMM", MEMM), ("perceptron", PERCEPTRON)]:
        right[name] = trained("sha_pereira_supported", *changes).test().right
    header("no difference between", "McNemar's p", "published")
    for a, b, published in [
        ("CRF", "MEMM", "0.00109"),
        ("CRF", "perceptron", "0.116"),
        ("MEMM", "perceptron", "0.0734"),
    ]:
        row(f"{a} and {b}", p_value(right[a], right[b]), published)


TABLES: list[Callable[[], None]] = [
    headlines,
    sun2008,
    sun_tsujii_np,
    sun_tsujii_jnlpba,
    sha_pereira_trainers,
    sha_pereira_tests,
]


def main() -> None:
    for table in TABLES:
        if table.__name__ in sys.argv[1:] or not sys.argv[1:]:
            print(f"\n## {table.__name__}")
            table()


if __name__ == "__main__":
    main()
