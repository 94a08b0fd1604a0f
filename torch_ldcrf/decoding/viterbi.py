"""The two decoders that need no search: best hidden path and best marginal path."""

import numpy as np
import torch

from torch_ldcrf.decoding.problem import Found, Problem
from torch_ldcrf.lattice import ops
from torch_ldcrf.lattice.backends import backend_for
from torch_ldcrf.lattice.backends.cpu.arrays import to_array
from torch_ldcrf.lattice.scores import Lattice, Scores


def structure_of(lattice: Lattice) -> Lattice:
    """The same possible paths, all with score zero."""
    scores = (
        s if s is None else torch.zeros_like(s).masked_fill(s == -torch.inf, -torch.inf)
        for s in lattice.scores
    )
    return lattice.with_scores(**Scores(*scores)._asdict())  # type: ignore[arg-type]


def best_hidden_path(problem: Problem) -> Found:
    lattice, graph = problem.lattice, problem.lattice.graph
    states = to_array(backend_for(lattice).viterbi(lattice))
    return Found(graph.topology.state_label[states], np.full(lattice.size, not graph.is_latent))


def best_marginal_path(problem: Problem) -> Found:
    """Each token's likeliest label; where those do not fit together, the best sum that does."""
    lattice = problem.lattice
    marginals = ops.label_marginals(lattice)[:, lattice.graph.tensor("state_label", lattice.device)]
    possible = structure_of(lattice)
    scored = possible.with_scores(emissions=possible.scores.emissions + marginals)
    labels = best_hidden_path(Problem(scored, problem.options, None)).labels
    return Found(labels, np.zeros(lattice.size, bool))
