"""On the first run, compiles the main kernels in several processes instead of one after another."""

import logging
import os
import sys
from collections.abc import Callable

import numpy as np
import torch

from torch_ldcrf.data.tokens import sentences_from
from torch_ldcrf.decoding.exact import rank
from torch_ldcrf.decoding.problem import Options, Problem
from torch_ldcrf.features.extractor import Extractor
from torch_ldcrf.lattice.backends import cpu
from torch_ldcrf.lattice.graph import StateGraph
from torch_ldcrf.lattice.scores import Lattice, Scores
from torch_ldcrf.native.jit import is_cached
from torch_ldcrf.nn.bag_kernels import add_rows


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
    if (
        sys.platform != "linux"
        or len(os.sched_getaffinity(0)) < 2
        or is_cached(cpu.lanes.add_log_mass)
    ):
        return
    scores = Scores(torch.zeros(1, 2), torch.zeros(4), torch.zeros(2), torch.zeros(2))
    lattice = Lattice(StateGraph.build([2]), scores, np.arange(2))
    children = [
        _in_child(lambda: cpu.log_mass(lattice, True, None, None)),
        _in_child(lambda: rank(Problem(lattice, Options(), None), 1)),
    ]
    _features()
    cpu.viterbi(lattice)
    for child in children:
        os.waitpid(child, 0)
