"""The implementations of the dynamic programmes."""

from typing import Protocol

from torch import Tensor

from torch_ldcrf.lattice.host.arrays import Sweep
from torch_ldcrf.lattice.scores import Gold, Lattice, Scores


class Backend(Protocol):
    """A module with these three functions. None of them records gradients."""

    def log_mass(
        self, lattice: Lattice, free: bool, gold: Gold | None, weights: Tensor | None
    ) -> tuple[Tensor, Scores | None]:
        """Per sequence, log Z (if ``free``) minus log Z restricted to ``gold`` (if given).

        With ``weights`` ``[sequences]``, also the gradient of the weighted sum.
        """

    def sweep(self, lattice: Lattice, kind: Sweep) -> Tensor:
        """``[tokens, states]`` in float64."""

    def viterbi(self, lattice: Lattice) -> Tensor:
        """``[tokens]`` int32: the states of the best path of each sequence."""
