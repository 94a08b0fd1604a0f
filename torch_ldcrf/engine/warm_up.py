"""Tiny jobs whose only purpose is that the kernels they call get compiled.

``python -m torch_ldcrf.engine.warm_up JOB`` runs one for ``native.ahead``. None needs torch.
"""

import sys

import numpy as np

from torch_ldcrf import decoding
from torch_ldcrf.choices import DECODERS
from torch_ldcrf.data.in_memory.tokens import sentences_from
from torch_ldcrf.data.schemes import TagScheme
from torch_ldcrf.decoding.exact import LONG
from torch_ldcrf.decoding.problem import Options, Problem
from torch_ldcrf.decoding.span import chunk_posteriors
from torch_ldcrf.features.extractor import Extractor
from torch_ldcrf.features.templates import RELATIVE, Reference, View
from torch_ldcrf.lattice.graph import StateGraph
from torch_ldcrf.lattice.host.arrays import ScoreArrays, Sweep
from torch_ldcrf.lattice.host.lane_workspace import longest_in_lanes
from torch_ldcrf.lattice.host.lanes import add_log_mass
from torch_ldcrf.lattice.host.lattice import HostLattice
from torch_ldcrf.native.ahead import compile_ahead
from torch_ldcrf.sparse.design import Design, Shape, Weights
from torch_ldcrf.sparse.scorer import Scorer

LABELS = ["B-X", "I-X", "O"]
_EXTREME = 1000.0  # Such a score is beyond the vector kernels, and goes to those in log space.


def _example(states: int, length: int = 2, score: float = 0.0) -> Problem:
    """One sequence. All its edges have the same score."""
    graph = StateGraph.build([states] * len(LABELS))
    by_token = np.zeros((length, graph.num_states), np.float32), np.zeros((length, 0), np.float32)
    edges = graph.num_edges
    by_edge = np.arange(edges, dtype=np.int32), np.full(edges, score), np.ones(edges)
    scores = ScoreArrays(*by_token, *by_edge, *graph.boundary_scores(), np.array([0, length]))
    return Problem(HostLattice(graph, scores), Options(), TagScheme(LABELS, "BIO"))


def one_decoder(name: str, is_latent: bool) -> None:
    DECODERS[name](_example(states=2 if is_latent else 1))


def usual_decoders() -> None:
    for name, is_latent in [("exact", True), ("exact", False), ("span", False)]:
        one_decoder(name, is_latent)


def lattice_of_training() -> None:
    """In the order in which a run with no settings needs them."""
    _example(1).log_mass(np.zeros(2))
    _example(1, score=_EXTREME).lattice.state_marginals()
    usual_decoders()


def compile_for_training() -> None:
    """On a first run, start compiling on another core, while data is read."""
    compile_ahead("training", add_log_mass)


def tagging() -> None:
    """What a model without a network needs, with any decoder and on sequences of any length."""
    extractor = Extractor([("bias", Reference(View(0), RELATIVE, 0))])
    extractor.learn(block := sentences_from([["word"]], ["word"]))
    plain = _example(1)
    tables = {"label": Shape(np.zeros(1, np.int32), len(LABELS))}
    weights = Weights.zeros(Design(plain.lattice.graph, 1, tables, {}, frozenset()))
    Scorer(weights).lattice(extractor.extract(block), block.offsets)
    lattice_of_training()
    for name in DECODERS:
        decoding.decode(_example(2), name)
    decoding.decode(_example(2, length=LONG), "exact")
    too_long_for_lanes = longest_in_lanes(plain.lattice.graph, groups=0) + 1
    _example(1, too_long_for_lanes).lattice.viterbi()
    _example(1, score=-np.inf).lattice.sweeps(Sweep.FORWARD)  # in log space
    assert plain.chunking is not None
    chunk_posteriors(plain.lattice, plain.chunking, np.zeros(2, np.int32))


if __name__ == "__main__":
    {"decoders": usual_decoders, "training": lattice_of_training}[sys.argv[1]]()
