"""The trainer of models with a network: autograd and ``torch.optim.AdamW``.

An update draws a few pieces from anywhere in the data, so neither its time nor its memory follows
the length of a recording. The rates rise at first, and then fall to zero at ``max_iter``.

Every worker holds all the data and draws the same pieces. Each takes its share of them, and their
gradients are summed. ``fine_tuning`` has what differs where the network is a pretrained encoder.
"""

import math
from collections.abc import Iterator
from contextlib import nullcontext
from functools import partial
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torch_ldcrf.config import TrainConfig
from torch_ldcrf.native.threads import on_free_cores, thread_count
from torch_ldcrf.ragged import Array
from torch_ldcrf.training.data.pieces import DEFAULT_PIECE, Pieces
from torch_ldcrf.training.optimisers.base import Optimiser, State
from torch_ldcrf.training.optimisers.objective import Objective, squared_norm
from torch_ldcrf.training.optimisers.shares import Shares
from torch_ldcrf.training.optimisers.task import DIVERGED, Stalled

_DEFAULT_RATE = 6e-3  # of the network
# Times that, for the other weights. If transitions grow firm much sooner, the network learns less.
_SPARSE_RATE = 2
_WEIGHT_DECAY = 0.05  # of the network; the other weights have ``l2``
_BETAS = (0.9, 0.99)  # Runs are short, so the second moment has to adapt quickly.
_WARM_UP = 0.1  # of the updates
_LARGEST_NORM = 1.0  # of the network's gradient for each token
_FUSED_FROM = 1 << 18  # weights. With so many, torch's fused step saves time and memory.
_MOST_COPIED = 1 << 22  # weights. With more, a copy for each share would cost more than it saves.
_MOST_SHARES = 4  # More would only wait for Python's lock.
# More data needs more updates, but far from in proportion: neighbouring frames are near copies.
_UPDATES_PER_ROOT_TOKEN = 0.125
_UPDATES_RANGE = (25, 100)  # in an epoch


class Rates(NamedTuple):
    """The highest ones, for the three parts of the model's weights."""

    sparse: float  # the features and transitions
    network: float
    output: float  # the network's last layer


def updates_per_epoch(tokens: int) -> int:
    fewest, most = _UPDATES_RANGE
    return min(max(round(_UPDATES_PER_ROOT_TOKEN * tokens**0.5), fewest), most)


class AdamW(Optimiser):
    default_iterations = 20
    is_online = True
    draws_pieces = True
    saved = ("epoch", "update", "losses", "squares")
    epoch = 0
    update = 0  # within the epoch
    losses = 0.0  # summed over its updates so far, like the next
    squares = 0.0  # of the gradient

    @classmethod
    def vectors(cls, settings: TrainConfig) -> int:
        return 5  # the weights, their gradient, two moments, and the best epoch's weights

    def __init__(self, objective: Objective) -> None:
        super().__init__(objective)
        model = objective.model
        self.pieces = Pieces(objective.data, model, self.piece_length())
        self._shares = Shares(objective, self.shares() or 1)
        self._gradient = objective.gradient

        # Three flat tensors stand for all the parameters, whose memory they share.
        sparse = sum(model.design.sizes().values())
        last_layer = [] if model.network is None else model.network.output.parameters()
        cuts = [sparse, len(model.weights) - sum(p.numel() for p in last_layer)]
        parts = model.weights.tensor_split(cuts)
        for part, gradient in zip(parts, self._gradient.tensor_split(cuts), strict=True):
            part.grad = gradient
        self._sparse = parts[0]
        self._prior = torch.empty_like(self._sparse)
        for name, segment in model.segments(self._prior).items():
            segment.fill_(2 * objective.l2[name] / objective.data.tokens)
        decays = 0.0, _WEIGHT_DECAY, _WEIGHT_DECAY
        groups = [
            {"params": [part], "peak": rate, "weight_decay": decay}
            for part, rate, decay in zip(parts, self.rates(), decays, strict=True)
        ]
        is_large = len(model.weights) >= _FUSED_FROM
        self._torch = torch.optim.AdamW(groups, betas=_BETAS, fused=is_large or None)
        self._precision = self.precision()
        # Small gradients would vanish in float16, so the loss is scaled up for the backward pass.
        is_scaled = self._precision == torch.float16
        self._scaler = torch.amp.GradScaler(model.device.type, enabled=is_scaled)

    # What another kind of network may change

    def piece_length(self) -> int:
        return self.settings.piece_length or DEFAULT_PIECE

    def rates(self) -> Rates:
        rate = self.settings.learning_rate or _DEFAULT_RATE
        return Rates(_SPARSE_RATE * rate, rate, rate)

    def precision(self) -> torch.dtype | None:
        """Of the network's products, if it is not that of its weights."""
        return None

    def shares(self) -> int | None:
        """Of an update, each on one thread. With None, torch divides each of its operations."""
        model = self.objective.model
        is_small = model.network is not None and len(model.weights) < _MOST_COPIED
        if not (is_small and model.device.type == "cpu"):
            return None
        return min(thread_count(), _MOST_SHARES)

    def draw_epoch(self, random: np.random.Generator) -> Iterator[Array]:
        """The pieces of each update. Every epoch has as many."""
        for _ in range(updates_per_epoch(self.objective.data.tokens)):
            yield self.pieces.draw(self.settings.batch_size, random)

    # Training

    def step(self) -> None:
        for _ in self.paused_step():
            pass

    def paused_step(self) -> Iterator[float]:
        objective = self.objective
        random = np.random.default_rng([self.settings.seed, self.epoch])
        draws = [(pieces, int(random.integers(1 << 62))) for pieces in self.draw_epoch(random)]
        total = (self.settings.max_iter or self.default_iterations) * len(draws)
        while self.update < len(draws):
            self._set_rates(self.epoch * len(draws) + self.update, total)
            with on_free_cores(1) if self.shares() else nullcontext():
                self._update(*draws[self.update])
            self.update += 1
            if self.update < len(draws):
                yield self.update / len(draws)
        self.value = self.losses / len(draws) * objective.data.tokens + objective.penalty().item()
        self.gradient_norm = (self.squares / len(draws)) ** 0.5
        self.losses = self.squares = 0.0
        self.update = 0
        self.epoch += 1

    def _set_rates(self, done: int, total: int) -> None:
        height = min((done + 1) / (_WARM_UP * total), (total - done) / ((1 - _WARM_UP) * total))
        for group in self._torch.param_groups:
            group["lr"] = group["peak"] * min(height, 1)

    def _backward(
        self, seed: int, tokens: int, objective: Objective, pieces: Array, share: int
    ) -> Tensor:
        """For some of an update's pieces, all of which have so many ``tokens``."""
        model, workers = objective.model, objective.workers
        batch = self.pieces.batch(pieces, dropout=objective.dropout, seed=seed + share)
        seed += workers.rank + share * workers.count
        network = model.network
        dropout = nullcontext() if network is None else network.with_seed(seed, model.device)
        is_mixed = self._precision is not None
        try:
            model.train()
            with dropout, torch.enable_grad():
                with torch.autocast(model.device.type, self._precision, is_mixed):
                    loss = objective.loss(batch) / tokens
                self._scaler.scale(loss).backward()
        finally:
            model.eval()
        return loss.detach()

    def _update(self, drawn: Array, seed: int) -> None:
        """Raises ``Stalled`` before it would spoil the weights."""
        workers = self.objective.workers
        own = drawn[workers.rank :: workers.count]
        loss = self._gradient.new_zeros((), dtype=torch.float64)
        self._gradient.zero_()
        if len(own):
            task = partial(self._backward, seed, self.pieces.tokens_in(drawn))
            loss = self._shares.backward(task, own)
        else:
            self._scaler.scale(loss)  # It takes no step before its first loss.
        workers.add_up(self._gradient)
        self._scaler.unscale_(self._torch)

        sparse, dense = self._gradient.tensor_split([len(self._sparse)])
        sparse.addcmul_(self._prior, self._sparse)
        network_squares = squared_norm(dense)
        totals = workers.add_up(loss), squared_norm(sparse) + network_squares
        mean_loss, squares = torch.stack(totals).tolist()
        if self._scaler.is_enabled() and not math.isfinite(squares):
            squares = 0.0  # The scaler skips this update, and scales the next one less.
        if not math.isfinite(mean_loss + squares):
            raise Stalled(DIVERGED)
        dense *= (_LARGEST_NORM / network_squares.sqrt()).clamp(max=1).float()
        self._scaler.step(self._torch)
        self._scaler.update()
        self.losses += mean_loss
        self.squares += squares

    def publish(self) -> None:
        """The model's own weights are the ones that move."""

    def state(self) -> State:
        return super().state() | {
            "weights": self.objective.model.weights,
            "moments": list(self._torch.state_dict()["state"].values()),
            "scaler": self._scaler.state_dict(),
        }

    def restore(self, state: State) -> None:
        super().restore(state)
        self.objective.model.weights.copy_(state["weights"])
        moments = [own | {"step": own["step"].cpu()} for own in state["moments"]]
        self._torch.load_state_dict(self._torch.state_dict() | {"state": dict(enumerate(moments))})
        if state["scaler"]:  # The run may go on with another device.
            self._scaler.load_state_dict(state["scaler"])
