"""What the kernels of the fused step read and write, beside the weights."""

from typing import NamedTuple

from torch_ldcrf.features.bags import Bags
from torch_ldcrf.lattice.host.arrays import Counts, GoldArrays, ScoreArrays
from torch_ldcrf.lattice.host.lane_workspace import Workspace
from torch_ldcrf.ragged import Array


class Schedule(NamedTuple):
    """The sentences of one part, in the order in which they are trained on."""

    bags: Bags
    gold: GoldArrays
    first_tokens: Array  # [sentences]: where each begins in the part
    batches: Array  # [batches + 1]: the sentences of each
    offsets: Array  # [sentences + 1]: a running count of tokens
    entries: Array  # [sentences + 1]: a running count of features
    weights: Array  # [2, sentences]: for the free pass, and negated for the gold pass
    values: Array  # [2, sentences]: where the two passes leave log Z
    seed: int  # of the dropout


class Rule(NamedTuple):
    kind: int
    rate: float
    tokens: int  # in an epoch
    one_path: bool  # the gold labels fix the hidden path
    slices: int  # how many tasks a lookup or an update is cut into
    owners: Array  # [slices + 1]: the hashes of the features that each slice updates
    bundles: int  # in a batch, at most
    costs: Array  # [labels, states]: added to a token's scores by its gold label; or empty


class Shared(NamedTuple):
    """One batch, as all threads see it."""

    scores: ScoreArrays
    gold: GoldArrays
    counts: Counts  # its rows of shared counts are [bundles, edges]
    columns: Array  # [tokens, columns]: the sums of their rows, and later the gradient of those
    features: Array  # [entries]; -1 fills the space of those that were dropped
    tokens: Array  # [entries]
    values: Array  # [entries], or empty
    squares: Array  # [slices + 1]: of the gradients so far


class Own(NamedTuple):
    """One thread's workspace."""

    lanes: Workspace
    alpha: Array
    work: Array
    order: Array  # 0, 1, 2, ...
    offsets: Array  # of the batch at hand
    entries: Array  # [tokens of a sentence + 1]: where the entries of each begin
    row_starts: Array  # the same for their rows in one table
    indices: Array  # those rows
    values: Array  # and the features' values there
    sums: Array  # the gradient of one row
    latest: Array  # [features]: the last entry of each in this batch, or -1
    distinct: Array  # the features of this batch
    earlier: Array  # [entries]: the entry before with the same feature, or -1
