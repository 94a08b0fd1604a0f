"""Scores for every piece whose argmax is the decoded path, so that code for a softmax works."""

import torch
from torch import Tensor

from torch_ldcrf.data.tag_sets import guess_scheme, split_label, with_prefix

_LEAST, _LEAD = 1e-12, 1e-3


def continuations(names: list[str]) -> list[int]:
    """The label of a word's later pieces, by that of its first: I-X after B-X."""
    scheme = guess_scheme(names)
    inner = (with_prefix(y, "I", scheme) if split_label(y, scheme)[0] == "B" else y for y in names)
    return [names.index(y) if scheme and y in names else i for i, y in enumerate(inner)]


def piece_logits(
    names: list[str], marginals: Tensor, path: Tensor, starts: Tensor, is_text: Tensor
) -> Tensor:
    """Log-marginals, in which the path's label is raised to the top where it is not there."""
    later = torch.tensor(continuations(names), device=path.device)
    outside = names.index("O") if "O" in names else 0
    places = torch.arange(path.shape[1], device=path.device)
    first = (places * starts).cummax(1).values
    path, chances = (
        path.gather(1, first),
        marginals.gather(1, first[..., None].expand_as(marginals)),
    )
    is_word = (is_text | starts) & (path >= 0)
    path = torch.where(starts, path, later[path.clamp(min=0)]).where(is_word, outside)
    # A little less sure, so that a pipeline that takes a word's surest piece takes its first.
    moved = torch.zeros_like(chances).index_add(2, later, chances).minimum(chances.amax(2, True))
    chances = torch.where(starts[..., None], chances, moved + _LEAD) * is_word[..., None]
    chosen = torch.nn.functional.one_hot(path, len(names)).bool()
    logits = (chances + (chosen & ~is_word[..., None])).nan_to_num().clamp(min=_LEAST).log()
    rival = logits.masked_fill(chosen, -torch.inf).amax(2, keepdim=True)
    return logits + (chosen * (rival + _LEAD - logits).clamp(min=0)).detach()
