"""The trainer of models with a network: autograd and ``torch.optim.AdamW``, on random pieces.

An update draws a few pieces from anywhere in the data, so neither its time nor its memory follows
the length of a recording. The rates rise at first, and then fall to zero at ``max_iter``.

Every worker holds all the data and draws the same pieces. Each takes its share of them, and their
gradients are summed.
"""

import math
from collections.abc import Iterator
from contextlib import contextmanager

import numpy as np
import torch
from torch import Tensor

from torch_ldcrf.config import TrainConfig
from torch_ldcrf.training.examples.pieces import Pieces
from torch_ldcrf.training.fit.objective import Objective, Stalled
from torch_ldcrf.training.optimisers.base import Optimiser, State

DEFAULT_PIECE = 512  # tokens
_DEFAULT_RATE = 6e-3  # of the network
# Times that, for the other weights. If transitions grow firm much sooner, the network learns less.
_SPARSE_RATE = 2
_WEIGHT_DECAY = 0.05  # of the network; the other weights have ``l2``
_BETAS = (0.9, 0.99)  # Runs are short, so the second moment has to adapt quickly.
_WARM_UP = 0.1  # of the updates
_LARGEST_NORM = 1.0  # of the network's gradient for each token
# More data needs more updates, but far from in proportion: neighbouring frames are near copies.
_UPDATES_PER_ROOT_TOKEN = 0.125
_UPDATES_RANGE = (25, 100)  # in an epoch


def updates_per_epoch(tokens: int) -> int:
    fewest, most = _UPDATES_RANGE
    return min(max(round(_UPDATES_PER_ROOT_TOKEN * tokens**0.5), fewest), most)


class AdamW(Optimiser):
    default_iterations = 20
    is_online = True
    draws_pieces = True
    saved = ("epoch",)
    epoch = 0

    @classmethod
    def vectors(cls, settings: TrainConfig) -> int:
        return 6

    def __init__(self, objective: Objective) -> None:
        super().__init__(objective)
        model = objective.model
        self._pieces = Pieces(objective.data, model, self.settings.piece_length or DEFAULT_PIECE)
        self._updates = updates_per_epoch(objective.data.tokens)
        self._gradient = objective.gradient
        self._settled = model.weights.clone()  # after the last whole epoch

        # Two flat tensors stand for all the parameters, whose memory they share.
        sparse = sum(model.design.sizes().values())
        self._sparse, self._network = parts = model.weights[:sparse], model.weights[sparse:]
        for part, gradient in zip(parts, self._gradient.tensor_split([sparse]), strict=True):
            part.grad = gradient
        self._prior = torch.empty_like(model.weights)
        for name, segment in model.segments(self._prior).items():
            segment.fill_(2 * objective.l2[name] / objective.data.tokens)
        groups = [
            {"params": [self._sparse], "weight_decay": 0.0, "share": _SPARSE_RATE},
            {"params": [self._network], "weight_decay": _WEIGHT_DECAY, "share": 1.0},
        ]
        self._torch = torch.optim.AdamW(groups, betas=_BETAS)

    def step(self) -> None:
        objective = self.objective
        random = np.random.default_rng([self.settings.seed, self.epoch])
        sums = self._gradient.new_zeros(2, dtype=torch.float64)
        with self._in_training():
            for update in range(self._updates):
                self._set_rates(self.epoch * self._updates + update)
                sums += self._update(random)
        loss, squares = objective.workers.add_up(sums).div_(self._updates).tolist()
        value = loss * objective.data.tokens + objective.penalty().item()
        if not math.isfinite(value + squares):
            objective.model.weights.copy_(self._settled)
            raise Stalled("the loss was not finite")
        self._settled.copy_(objective.model.weights)
        self.value = value
        self.gradient_norm = (squares / objective.workers.count) ** 0.5
        self.epoch += 1

    @contextmanager
    def _in_training(self) -> Iterator[None]:
        """Dropout follows from the seed and the epoch, and leaves the caller's generator alone."""
        model = self.objective.model
        seed = self.objective.dropout_seed(self.epoch, self.objective.workers.rank)
        devices = [model.device] if model.device.type == "cuda" else []
        with torch.random.fork_rng(devices), torch.enable_grad():
            torch.default_generator.manual_seed(seed)
            for device in devices:
                torch.cuda.default_generators[device.index].manual_seed(seed)
            try:
                model.train()
                yield
            finally:
                model.eval()

    def _set_rates(self, done: int) -> None:
        epochs = self.settings.max_iter or self.default_iterations
        total = epochs * self._updates
        height = min((done + 1) / (_WARM_UP * total), (total - done) / ((1 - _WARM_UP) * total))
        for group in self._torch.param_groups:
            group["lr"] = (self.settings.learning_rate or _DEFAULT_RATE) * group["share"] * height

    def _update(self, random: np.random.Generator) -> Tensor:
        """Returns this worker's part of the loss for each token, and the gradient's square."""
        objective = self.objective
        workers = objective.workers
        drawn = self._pieces.draw(self.settings.batch_size, random)
        seed = int(random.integers(1 << 62))
        own = drawn[workers.rank :: workers.count]
        loss = self._gradient.new_zeros((), dtype=torch.float64)
        self._gradient.zero_()
        if len(own):
            batch = self._pieces.batch(own, dropout=objective.dropout, seed=seed)
            loss = objective.loss(batch) / self._pieces.tokens_in(drawn)
            loss.backward()
        workers.add_up(self._gradient)
        sparse = len(self._sparse)
        self._gradient[:sparse].addcmul_(self._prior[:sparse], self._sparse)
        squares = self._gradient.square().sum()
        torch.nn.utils.clip_grad_norm_(self._network, _LARGEST_NORM)
        self._torch.step()
        return torch.stack([loss.detach(), squares.double()])

    def publish(self) -> None:
        """The model's own weights are the ones that move."""

    def state(self) -> State:
        moments = self._torch.state_dict()["state"]
        return super().state() | {"weights": self._settled, "moments": list(moments.values())}

    def restore(self, state: State) -> None:
        super().restore(state)
        self._settled.copy_(state["weights"])
        self.objective.model.weights.copy_(self._settled)
        moments = [own | {"step": own["step"].cpu()} for own in state["moments"]]
        self._torch.load_state_dict(self._torch.state_dict() | {"state": dict(enumerate(moments))})
