"""Whether training a model fits in memory."""

import logging
from pathlib import Path

import psutil
import torch

from torch_ldcrf.config import Config
from torch_ldcrf.errors import LDCRFError
from torch_ldcrf.sparse.design import Design
from torch_ldcrf.training.dataset import Dataset

log = logging.getLogger(__name__)


def _free_memory(device: torch.device) -> int:
    if device.type == "cuda":
        return torch.cuda.mem_get_info(device)[0]
    limit, free = Path("/sys/fs/cgroup/memory.max"), psutil.virtual_memory().available
    in_container = limit.exists() and limit.read_text().strip().isdigit()
    return min(free, int(limit.read_text())) if in_container else free


def check_memory(
    design: Design, data: Dataset, config: Config, vectors: int, copies: int, device: torch.device
) -> None:
    """Say what training needs, given the optimiser's number of weight-sized vectors."""
    weights, tables = sum(design.sizes().values()), design.tables.values()
    uses = sum(int(data.counts[shape.features].sum()) for shape in tables)
    index_bytes = 8 * copies * (uses + data.tokens * len(tables)) * (config.train.cache_dir is None)
    scores = max(data.longest, min(design.batch_tokens(), data.tokens)) * (
        design.graph.num_states + sum(s.width for s in tables)
    )
    needed, free = 4 * vectors * weights + index_bytes + 24 * scores, _free_memory(device)
    size = f"{weights:,} weights; training needs about {needed / 1e9:.2f} GB more memory"
    if needed > free:
        raise LDCRFError(
            f"the model has {size}, and {free / 1e9:.1f} GB are free. To shrink it, set "
            "model.supported = true, raise model.min_count, model.state_min_count or the cutoffs "
            "of [[features]], lower model.states, model.order or train.history, "
            "or set train.cache_dir."
        )
    log.info(f"{len(data.counts):,} features, {design.graph.num_hidden} states, {size}")
