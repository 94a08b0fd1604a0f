"""From the loss of each row to the loss of a batch."""

from collections.abc import Callable

from torch import Tensor

REDUCTIONS = ("mean", "sum", "token_mean", "none")
CountTokens = Callable[[], Tensor | int]  # It is called only if needed, as it costs a GPU a launch.


def divisor(reduction: str, rows: int, count_tokens: CountTokens) -> Tensor | int:
    """What the summed loss is divided by. It is at least 1, so an empty batch has the loss 0."""
    if reduction != "token_mean":
        return max(rows, 1) if reduction == "mean" else 1
    tokens = count_tokens()
    return tokens.clamp(min=1) if isinstance(tokens, Tensor) else max(tokens, 1)


def reduced(losses: Tensor, reduction: str, count_tokens: CountTokens) -> Tensor:
    """``losses`` is ``[rows]``."""
    if reduction == "none":
        return losses
    if reduction == "sum":
        return losses.sum()
    if reduction == "mean" and len(losses):
        return losses.mean()  # one operation, where a sum and a division are two
    return losses.sum() / divisor(reduction, len(losses), count_tokens)
