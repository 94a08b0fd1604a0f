"""The runs of one label in decoded sequences, with how sure the model is of each."""

from typing import NamedTuple

import numpy as np

from torch_ldcrf.data.labels.labels import LabelSet
from torch_ldcrf.lattice.host.lattice import HostLattice
from torch_ldcrf.ragged import Array, run_bounds


class Segment(NamedTuple):
    """A run of frames with one label.

    Attributes:
        start: Its first frame.
        end: One past its last frame.
        label: That of all its frames.
        confidence: The share of its frames that the model expects to have this label.
    """

    start: int
    end: int
    label: str
    confidence: float


def segments_of(lattice: HostLattice, names: LabelSet, labels: Array) -> list[list[Segment]]:
    """The runs that packed labels spell, each counted from the start of its sequence."""
    outer = names.to_outer.argmax(1)[labels]
    marginals = lattice.label_marginals()
    if names.is_translated:
        marginals = marginals @ names.to_outer
    chances = marginals[np.arange(len(outer)), outer].clip(0, 1)
    bounds = run_bounds(outer, lattice.offsets)
    starts = bounds[:-1]
    means = np.diff(np.append(0, chances.cumsum(dtype=np.float64))[bounds]) / np.diff(bounds)
    owners = lattice.offsets.searchsorted(starts, "right") - 1
    bases = lattice.offsets[owners]
    rows: list[list[Segment]] = [[] for _ in range(lattice.size)]
    fields = owners, starts - bases, bounds[1:] - bases, outer[starts], means.clip(0, 1)
    for row, start, end, label, confidence in zip(*(a.tolist() for a in fields), strict=True):
        rows[row].append(Segment(start, end, names.outer[label], confidence))
    return rows
