"""Hands a lattice of tensors to the decoders, keeping its dynamic programmes on its device."""

from dataclasses import replace
from functools import cached_property

import torch

from torch_ldcrf.choices import BACKENDS
from torch_ldcrf.lattice.backends import Backend
from torch_ldcrf.lattice.backends.choice import backend_for
from torch_ldcrf.lattice.backends.cpu import score_arrays, to_array
from torch_ldcrf.lattice.host.arrays import GoldArrays, ScoreArrays, Sweep
from torch_ldcrf.lattice.host.lattice import HostLattice
from torch_ldcrf.lattice.scores import Gold, Lattice, Scores
from torch_ldcrf.ragged import Array


class DeviceLattice(HostLattice):
    """Its scores come to the host only if a search asks for them."""

    def __init__(self, lattice: Lattice, backend: Backend) -> None:
        self.graph, self.offsets = lattice.graph, lattice.offsets
        self._lattice, self._backend = lattice, backend

    @cached_property
    def arrays(self) -> ScoreArrays:
        return score_arrays(self._lattice)

    def with_arrays(self, arrays: ScoreArrays) -> HostLattice:
        like, parts = self._lattice.scores.emissions, [arrays.emissions, arrays.transitions]
        parts += [arrays.start, arrays.end] + [arrays.local] * bool(arrays.local.shape[1])
        scores = Scores(*(torch.from_numpy(part).to(like) for part in parts))
        lattice = replace(self._lattice, scores=scores, offsets=arrays.offsets)
        return DeviceLattice(lattice, self._backend)

    def log_mass(self, free: bool, gold: GoldArrays | None) -> Array:
        known = None
        if gold is not None:
            labels, sets = (torch.from_numpy(part).to(self._lattice.device) for part in gold)
            known = Gold(labels, sets if len(sets) else None)
        return to_array(self._backend.log_mass(self._lattice, free, known, None)[0])

    def state_marginals(self) -> Array:
        weights = self._lattice.scores.emissions.new_ones(self.size)
        counts = self._backend.log_mass(self._lattice, True, None, weights)[1]
        assert counts is not None
        return to_array(counts.emissions)

    def sweeps(self, *kinds: Sweep) -> list[Array]:
        sweeps = torch.stack([self._backend.sweep(self._lattice, kind) for kind in kinds])
        return list(sweeps.cpu().double().numpy())  # one transfer

    def viterbi(self) -> Array:
        return to_array(self._backend.viterbi(self._lattice))


def for_decoding(lattice: Lattice) -> HostLattice:
    backend = backend_for(lattice)
    if backend is BACKENDS["cpu"]:
        return HostLattice(lattice.graph, score_arrays(lattice))
    return DeviceLattice(lattice, backend)
