"""Whether training a model fits in memory."""

from pathlib import Path

import numpy as np
import psutil

from torch_ldcrf.config import Config
from torch_ldcrf.errors import LDCRFError
from torch_ldcrf.features.encoders.windows import Frame, batch_pieces
from torch_ldcrf.ragged import Array
from torch_ldcrf.sparse.design import Design, NetworkWeights
from torch_ldcrf.training.data.dataset import Dataset
from torch_ldcrf.training.data.pieces import DEFAULT_PIECE
from torch_ldcrf.training.optimisers.base import Optimiser
from torch_ldcrf.training.optimisers.task import count_copies

_WEIGHTS_AND_GRADIENT = 2
_BYTES_PER_PIECE_TOKEN = 8192  # about what autograd keeps of a network's layers
_KEPT_PER_LAYER = 3  # an encoder's layer keeps about its input, its output and a mask for dropout
_MATRICES_PER_BLOCK = 6  # of a transformer: four for attention, and two after it
_SMALLER_TABLES = (
    "To shrink it, set model.supported = true, raise model.min_count, model.state_min_count or "
    "the cutoffs of [[features]], lower model.states, model.order or train.history, or set "
    "train.cache_dir."
)


def _free_memory(device: str) -> int:
    if device.startswith("cuda"):
        import torch

        return torch.cuda.mem_get_info(device)[0]
    limit = Path("/sys/fs/cgroup/memory.max")
    free = psutil.virtual_memory().available
    in_container = limit.exists() and limit.read_text().strip().isdigit()
    return min(free, int(limit.read_text())) if in_container else free


def _largest_batch(design: Design, data: Dataset) -> int:
    return max(data.longest, min(design.batch_tokens(), data.tokens))


def _batch_scores(design: Design, data: Dataset) -> int:
    width = design.graph.num_states + sum(shape.width for shape in design.tables.values())
    return _largest_batch(design, data) * width


def _host_bytes(design: Design, data: Dataset, copies: int, config: Config) -> int:
    uses = sum(int(data.own_counts[shape.features].sum()) for shape in design.tables.values())
    index = 8 * copies * (uses + data.own_tokens * len(design.tables))
    if config.train.cache_dir is not None:
        index = 0  # It is on disk.
    return index + 24 * _batch_scores(design, data)


def _device_bytes(design: Design, data: Dataset, copies: int) -> int:
    """Every batch's index stays on a device, whatever ``cache_dir`` says."""
    batches = sum(-(-len(part.labels) // design.batch_tokens()) for part in data.parts)
    per_use = 16 if any(len(part.bags.values) for part in data.parts) else 8
    index = 8 * data.own_tokens  # labels and sentence weights
    spread = 0
    index += sum(part.sets.size for part in data.parts if part.sets is not None)
    for shape in design.tables.values():
        uses = data.own_counts[shape.features]
        listed = np.minimum(uses, batches)  # at most, the batches that use each row
        index += per_use * int(uses.sum()) + 4 * (data.own_tokens + batches)
        index += 12 * int(listed.sum())  # where each row's bag starts, and the sum of its parts
        index += 8 * int(
            listed.sum() if shape.support is None else 2 * listed @ np.diff(shape.row_starts())
        )
        spread += 8 * len(shape.features) * shape.width  # a batch's rows, and their gradient
    # The general kernels keep float64 sweeps and, with features on edges, each edge's count.
    tokens = _largest_batch(design, data)
    by_edge = design.kind == "memm" or any(design.table_wiring(s).on_edges for s in design.tables)
    edge_counts = 16 * tokens * design.graph.num_edges if by_edge else 0
    return copies * index + spread + 64 * _batch_scores(design, data) + edge_counts


def _encoder_bytes(network: NetworkWeights, device: str) -> int:
    """What autograd keeps of the windows that are read at once, at their longest."""
    layers = [array.shape for name, array in network.arrays.items() if _is_layer(name, array)]
    numbers = _KEPT_PER_LAYER * sum(max(shape) for shape in layers)
    limit = Frame.of_network(network.sizes).limit
    settings = network.sizes["encoder"]
    heads = settings.get("num_attention_heads") or settings.get("n_heads") or 0
    numbers += _KEPT_PER_LAYER * heads * limit * len(layers) // _MATRICES_PER_BLOCK
    return 4 * numbers * batch_pieces(device, needs_gradient=True)


def _is_layer(name: str, array: Array) -> bool:
    return array.ndim == 2 and "embed" not in name


def check_memory(
    design: Design,
    network: NetworkWeights | None,
    data: Dataset,
    config: Config,
    optimiser: type[Optimiser] | None,
    device: str,
) -> str:
    """Refuse a run that does not fit, or describe it. A caller's own loop has no ``optimiser``."""
    vectors = _WEIGHTS_AND_GRADIENT if optimiser is None else optimiser.vectors(config.train)
    copies = 0 if optimiser is None or optimiser.is_online else count_copies(config.train)
    weights = sum(design.sizes().values()) + (0 if network is None else network.size)
    on_device = device != "cpu"
    advice = _SMALLER_TABLES
    if network is not None and config.model.fine_tunes:
        other = _encoder_bytes(network, device)
        other -= 4 * (vectors - 1) * network.sizes["fixed"]  # The trainer has no copies of these.
        advice = "Choose a smaller encoder, or the mode frozen."
    elif config.train.algorithm == "adamw":
        piece = min(config.train.piece_length or DEFAULT_PIECE, data.longest)
        other = _BYTES_PER_PIECE_TOKEN * piece * config.train.batch_size
    elif on_device:
        other = _device_bytes(design, data, copies)
    else:
        other = _host_bytes(design, data, copies, config)
    needed = 4 * vectors * weights + other
    free = _free_memory(device)
    size = f"{weights:,} weights; training needs about {needed / 1e9:.2f} GB more memory"
    if needed > free:
        raise LDCRFError(f"the model has {size}, and {free / 1e9:.1f} GB are free. {advice}")
    return f"{len(data.counts):,} features, {design.graph.num_hidden} states, {size}"
