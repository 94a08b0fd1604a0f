"""Every decoder on a 5-state words-only NP model, and the searches against their step limits."""

from functools import partial
from typing import Any

import numpy as np
import torch
from matplotlib.figure import Figure

from benchmarks.common import ROOT, f1_of, header, load_config, row, seconds, train
from torch_ldcrf import LDCRFHead, decoding
from torch_ldcrf.decoding.problem import Options, Problem

STEPS = [1, 3, 10, 30, 100, 300, 1000, 10_000]


def long_random_scores() -> None:
    torch.manual_seed(0)
    head = LDCRFHead(5, 4)
    torch.nn.init.normal_(head.transitions)
    header("standard normal scores, 5 labels, 4 states", "proven", "ms")
    for length in (1000, 10_000):
        decode = partial(head.decode, torch.randn(1, length, 20))
        row(f"{length:,} tokens", decode().proven.item(), round(1000 * seconds(decode)[0]))


def main() -> None:
    config = load_config("sun_tsujii_np")
    (tagger, _), splits, _ = train(config)
    blocks: list[Any] = list(splits.test or ())
    lattices = [lattice for block in blocks for _, lattice in tagger._lattices(block)]

    def problems(steps: int | None) -> list[Problem]:
        return [Problem(lattice, Options(steps), tagger._labels.chunking) for lattice in lattices]

    def from_text(name: str, steps: int | None) -> object:
        return [tagger.decode(block, name, max_steps=steps) for block in blocks]

    def measure(name: str, steps: int | None = None) -> tuple[float, ...]:
        def search() -> list[Any]:
            return [decoding.decode(problem, name) for problem in problems(steps)]

        proven = 100 * np.concatenate([answers.proven for answers in search()]).mean()
        return (
            f1_of(tagger, blocks, config, decoder=name, max_steps=steps),
            proven,
            1000 * seconds(search, budget=0.5)[0],
        )

    header("decoder", "F1", "% proven", "ms, from scores", "ms, from text")
    for name, steps in [
        *((name, None) for name in decoding.DECODERS if name != "ldi"),
        ("ldi", 30),
        ("ldi", 10_000),
    ]:
        f1, proven, taken = measure(name, steps)
        (whole,) = seconds(partial(from_text, name, steps), budget=0.5)
        row(
            f"`{name}`" + (f", {steps:,} steps" if steps else ""),
            f1,
            proven,
            round(taken),
            round(1000 * whole),
        )

    figure = Figure(figsize=(12, 2.8), layout="constrained")
    axes = figure.subplots(1, 4)
    for name in ("ldi", "blp", "exact"):
        for axis, values in zip(
            axes, zip(*(measure(name, steps) for steps in STEPS), strict=True), strict=False
        ):
            axis.semilogx(STEPS, values, ".-", label=name)
    covered = [
        [decoding.DECODERS["ldi"](problem).covered for problem in problems(steps)]
        for steps in STEPS
    ]
    axes[3].semilogx(STEPS, [100 * np.concatenate(parts).mean() for parts in covered], ".-")  # type: ignore[arg-type]
    for axis, title in zip(
        axes, ["F1", "% proven", "milliseconds", "% of the probability found"], strict=True
    ):
        axis.set(title=title, xlabel="step limit")
    axes[0].legend()
    figure.savefig(ROOT / "docs/images/decoders.png", dpi=80)
    long_random_scores()


if __name__ == "__main__":
    main()
