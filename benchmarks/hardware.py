"""The main kernels against what the machine can do: a large matrix product, and a large copy."""

from functools import partial

import numpy as np
import torch

from benchmarks.measuring import header, row, seconds
from torch_ldcrf.features.bags import Bags
from torch_ldcrf.lattice.backends import cpu
from torch_ldcrf.lattice.graph import StateGraph
from torch_ldcrf.lattice.scores import Lattice, Scores
from torch_ldcrf.sparse.bag_kernels import add_rows
from torch_ldcrf.training.optimisers.vectors import inner_products

TOKENS = 100_000
FEATURES = 20


def main() -> None:
    torch.set_num_threads(2)
    square = torch.randn(1500, 1500)
    long = torch.zeros(12, 4_000_000)
    product, copy = seconds(lambda: square @ square, lambda: long[:6].copy_(long[6:]))
    flops = 2 * 1500**3 / product
    bandwidth = long.nbytes / copy
    header(
        "kernel, 2 threads",
        "rate",
        f"share of {flops / 1e9:.0f} GFLOP/s or {bandwidth / 1e9:.1f} GB/s",
    )

    def report(name: str, rate: float, peak: float, unit: str) -> None:
        row(name, f"{rate / 1e9:.1f} {unit}", f"{rate / peak:.0%}")

    for states in (3, 9, 22, 121):
        scores = Scores(
            torch.randn(TOKENS, states), torch.randn(states**2), *torch.zeros(2, states)
        )
        lattice = Lattice(StateGraph.build([1] * states), scores, np.arange(0, TOKENS + 1, 25))
        (taken,) = seconds(partial(cpu.log_mass, lattice, True, None, torch.ones(lattice.size)))
        report(
            f"forward-backward, {states} states", 6 * TOKENS * states**2 / taken, flops, "GFLOP/s"
        )
    ids = (np.random.default_rng(0).zipf(1.15, TOKENS * FEATURES) % 300_000).astype(np.int32)
    for width in (3, 22):
        table = np.ones((300_000, width), np.float32)
        out = np.zeros((TOKENS, width), np.float32)
        (taken,) = seconds(
            partial(add_rows, Bags(np.arange(TOKENS + 1) * FEATURES, ids), table, out)
        )
        report(
            f"embedding bag, {width} columns", len(ids) * 4 * (width + 1) / taken, bandwidth, "GB/s"
        )
    (taken,) = seconds(lambda: inner_products(long, long[0], long[1]))
    report("history pass of `lean_lbfgs`", long.nbytes / taken, bandwidth, "GB/s")


if __name__ == "__main__":
    main()
