"""On the first run, compiles the main kernels in several processes instead of one after another."""

import logging
import os
import sys
from collections.abc import Callable

import numpy as np

from torch_ldcrf.data.tokens import sentences_from
from torch_ldcrf.decoding.exact import rank
from torch_ldcrf.decoding.problem import Options, Problem
from torch_ldcrf.features.extractor import Extractor
from torch_ldcrf.lattice.graph import StateGraph
from torch_ldcrf.lattice.host import lanes
from torch_ldcrf.lattice.host.arrays import ScoreArrays
from torch_ldcrf.lattice.host.lattice import HostLattice
from torch_ldcrf.native.jit import is_cached
from torch_ldcrf.sparse.bag_kernels import add_rows


def _features() -> None:
    bags = Extractor([("bias",)]).learn(sentences_from([["word"]], ["word"])).gather()
    bags.transposed(np.zeros(1, np.int64))
    add_rows(bags, *np.zeros((2, 1, 1), np.float32))


def _in_child(job: Callable[[], object]) -> int:
    if child := os.fork():
        return child
    try:
        logging.disable()
        job()
    finally:  # If this failed, the parent compiles the kernel itself when it needs it.
        os._exit(0)


def compile_side_by_side() -> None:
    if sys.platform != "linux" or len(os.sched_getaffinity(0)) < 2 or is_cached(lanes.add_log_mass):
        return
    by_token = np.zeros((1, 2), np.float32), np.zeros((1, 0), np.float32)
    by_edge = np.arange(4, dtype=np.int32), np.zeros(4), np.ones(4)
    scores = ScoreArrays(*by_token, *by_edge, np.zeros(2), np.zeros(2), np.arange(2))
    lattice = HostLattice(StateGraph.build([2]), scores)
    children = [
        _in_child(lambda: lattice.log_mass(True, None)),
        _in_child(lambda: rank(Problem(lattice, Options(), None), 1)),
    ]
    _features()
    lattice.viterbi()
    for child in children:
        os.waitpid(child, 0)
