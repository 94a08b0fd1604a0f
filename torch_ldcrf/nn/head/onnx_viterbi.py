"""Best-hidden-path decoding in TorchScript, whose loops export to ONNX at any batch and length."""

import warnings
from functools import cache
from typing import Any

import torch
from torch import Tensor


def _decode(
    emissions: Tensor, mask: Tensor, transitions: Tensor, start: Tensor, end: Tensor, label: Tensor
) -> tuple[Tensor, Tensor]:
    """Labels and their log-probability. Forbidden moves score -1e30, as -inf would give NaN."""
    emissions, length = emissions.clamp(min=-1e30), emissions.size(1)
    best = start.unsqueeze(0).expand(emissions.size(0), start.size(0))
    stay = torch.arange(start.size(0), device=start.device).unsqueeze(0)
    begun = torch.zeros_like(mask[:, :1])
    # ONNX copies a list whenever it grows, so the steps are gathered in blocks of short lists.
    # An index such as ``[:, t]`` would copy the whole tensor too, where ``select`` does not.
    longest = 128  # TorchScript cannot read a global.
    blocks = (length + longest - 1) // longest
    size = (length + blocks - 1) // blocks
    extra = blocks * size - length  # Opset 11 needs equal blocks, so masked positions fill them.
    filled = torch.cat([emissions, emissions[:, :extra]], 1)
    filled_mask = torch.cat([mask, torch.zeros_like(mask[:, :extra])], 1)
    pointer_blocks: list[Tensor] = []
    for block in range(blocks):
        pointers: list[Tensor] = []
        for step in range(size):
            t = block * size + step
            present = filled_mask.select(1, t).unsqueeze(1)
            moved, pointer = (best.unsqueeze(2) + transitions).max(1)
            pointers.append(torch.where(present & begun, pointer, stay))
            best = torch.where(present, torch.where(begun, moved, best) + filled.select(1, t), best)
            begun = begun | present
        pointer_blocks.append(torch.stack(pointers))
    state = (best + end).argmax(1, keepdim=True)
    stacked = torch.cat(pointer_blocks)
    path_blocks: list[Tensor] = []
    for block in range(blocks):
        path: list[Tensor] = []
        for step in range(size):
            path.append(state)
            state = stacked[(blocks - block) * size - 1 - step].gather(1, state)
        path_blocks.append(torch.cat(path, 1))
    states = torch.cat(path_blocks, 1).flip(1)[:, :length]
    labels = label.index_select(0, states.reshape(-1)).reshape(states.size(0), length)

    # The free and the restricted forward pass, stacked.
    spelled = torch.where(
        label == labels.unsqueeze(2), emissions, torch.full_like(emissions, -1e30)
    )
    both = torch.cat([emissions, spelled])
    present_in_both = torch.cat([mask, mask])
    alpha = start.unsqueeze(0).expand(both.size(0), start.size(0))
    begun = torch.zeros_like(present_in_both[:, :1])
    for t in range(length):
        present = present_in_both.select(1, t).unsqueeze(1)
        moved = (alpha.unsqueeze(2) + transitions).logsumexp(1)
        alpha = torch.where(present, torch.where(begun, moved, alpha) + both.select(1, t), alpha)
        begun = begun | present
    log_mass = (alpha + end).logsumexp(1).reshape(2, -1)
    return torch.where(mask, labels, torch.full_like(labels, -100)), log_mass[1] - log_mass[0]


@cache
def scripted_decode() -> Any:
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", DeprecationWarning)
        return torch.jit.script(_decode)
