"""Random numbers that follow from a seed, though threads share torch's generators."""

import threading
from collections.abc import Iterator
from contextlib import contextmanager

import torch

_one_at_a_time = threading.RLock()


@contextmanager
def seeded(seed: int, device: torch.device) -> Iterator[None]:
    """Leaves the caller's generators alone. Other threads wait for their turn."""
    devices = [device] if device.type == "cuda" else []
    with _one_at_a_time, torch.random.fork_rng(devices):
        torch.default_generator.manual_seed(seed)
        for own in devices:
            torch.cuda.default_generators[own.index].manual_seed(seed)
        yield
