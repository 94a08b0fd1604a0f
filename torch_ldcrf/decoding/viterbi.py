"""The two decoders that need no search: best hidden path and best marginal path."""

import numpy as np

from torch_ldcrf.decoding.problem import Found, Problem


def best_hidden_path(problem: Problem) -> Found:
    """The labels of Viterbi's path. They are the most probable ones if each label has one state."""
    lattice = problem.lattice
    graph = problem.lattice.graph
    labels = graph.topology.state_label[lattice.viterbi()]
    return Found(labels, np.full(lattice.size, not graph.is_latent))


def best_marginal_path(problem: Problem) -> Found:
    """Each token's likeliest label; where those do not fit together, the best sum that does."""
    lattice = problem.lattice
    graph = problem.lattice.graph
    possible = lattice.structure().arrays
    gains = possible.emissions + lattice.label_marginals().take(graph.state_label, axis=1)
    states = lattice.with_arrays(possible._replace(emissions=gains)).viterbi()
    return Found(graph.topology.state_label[states], np.zeros(lattice.size, bool))
