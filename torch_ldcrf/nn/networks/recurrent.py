"""A small network for text: vectors of words and of their letters, and an LSTM each way.

It follows Ma and Hovy (2016), with nothing pretrained.
"""

import warnings
from collections.abc import Iterator
from contextlib import contextmanager, nullcontext

import numpy as np
import torch
from torch import Tensor, nn

from torch_ldcrf.data.sentences import intern
from torch_ldcrf.features.word_inputs import LETTERS, UNKNOWN, WORD_WIDTH
from torch_ldcrf.lattice.transfers import upload
from torch_ldcrf.nn.networks.base import SmallNetwork
from torch_ldcrf.ragged import Array, members

_COLUMN_WIDTH = 24
_LETTER_WIDTH = 32
_SPELLING_WIDTH = 96
_STATE_WIDTH = 128  # in each direction
_DROPOUT = 0.35
_LEAST_HIDING = 0.05  # the chance that training hides even a frequent word
# A word gets few updates. Its vector is multiplied by this, and so learns that much faster.
_WORD_GAIN = 2.0
_SPREAD = 0.6  # of the first vectors of letters, and of words that come with one
_NOISE = 0.1  # the same for the other words
_MOST_CELLS = 8192  # of padded tokens that are read at once, which bounds the memory of tagging
_MOST_PADDING = 256  # cells of one group. More would take longer than a group of their own does.


def _groups_by_length(lengths: Array) -> Iterator[Array]:
    """The sequences that are not empty, longest first, in groups that need little padding."""
    waiting = np.argsort(-lengths, kind="stable")[: np.count_nonzero(lengths)]
    while len(waiting):
        longest = lengths[waiting[0]]
        candidates = waiting[: max(_MOST_CELLS // longest, 1)]
        count = np.count_nonzero(np.cumsum(longest - lengths[candidates]) <= _MOST_PADDING)
        yield waiting[:count]
        waiting = waiting[count:]


@contextmanager
def _for_cudnn(lstm: nn.LSTM) -> Iterator[None]:
    """cuDNN gives gradients only in training mode, and warns that it copies these few weights."""
    was_training, lstm.training = lstm.training, torch.is_grad_enabled()
    try:
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "RNN module weights are not part")
            yield
    finally:
        lstm.training = was_training


def _read(lstm: nn.LSTM, padded: Tensor) -> Tensor:
    """A very long sequence goes in stretches, each of which takes over the state of the last."""
    state = None
    stretches = []
    with _for_cudnn(lstm) if padded.is_cuda else nullcontext():
        for stretch in padded.split(_MOST_CELLS):
            found, state = lstm(stretch, state)
            stretches.append(found)
    return torch.cat(stretches) if len(stretches) > 1 else stretches[0]


class Recurrent(SmallNetwork):
    """Reads the rows that ``WordInputs`` makes.

    Args:
        vocabularies: The number of ids of the words, of each other column, and of the letters.
        outputs: The hidden states.
    """

    name = "recurrent"

    def __init__(self, vocabularies: list[int], outputs: int) -> None:
        super().__init__()
        self.sizes = {"vocabularies": vocabularies, "outputs": outputs}
        words, *others, letters = vocabularies
        self.words = nn.Embedding(words, WORD_WIDTH)
        self.columns = nn.ModuleList(nn.Embedding(size, _COLUMN_WIDTH) for size in others)
        self.letters = nn.Embedding(letters, _LETTER_WIDTH)
        self.spelling = nn.Linear(3 * _LETTER_WIDTH, _SPELLING_WIDTH)
        width = WORD_WIDTH + len(others) * _COLUMN_WIDTH + _SPELLING_WIDTH
        self.forwards = nn.LSTM(width, _STATE_WIDTH)
        self.backwards = nn.LSTM(width, _STATE_WIDTH)
        self.output = nn.Linear(2 * _STATE_WIDTH, outputs)
        nn.init.normal_(self.words.weight, std=_NOISE / _WORD_GAIN)
        nn.init.normal_(self.letters.weight, std=_SPREAD)

    @torch.no_grad()
    def start_words(self, ids: Array, vectors: Array) -> None:
        """Give some words vectors that say something already."""
        centred = (vectors - vectors.mean(0))[ids != UNKNOWN]
        if centred.any():
            start = torch.from_numpy(centred / centred.std() * _SPREAD / _WORD_GAIN)
            self.words.weight[torch.from_numpy(ids[ids != UNKNOWN])] = start.to(self.words.weight)

    def forward(self, inputs: Tensor, offsets: Array) -> Tensor:
        rows = inputs.numpy(force=True)
        lengths = np.diff(offsets)
        like = next(self.output.parameters())
        scores = like.new_zeros(len(rows), self.sizes["outputs"])
        for group in _groups_by_length(lengths):
            tokens, _ = members(offsets, group)
            states = self._states(self._vectors(rows[tokens], like), lengths[group])
            own = self.output(self.dropped(states, _DROPOUT)).to(scores.dtype)
            scores = scores.index_copy(0, upload(tokens, like.device), own)
        return scores

    def _vectors(self, rows: Array, like: Tensor) -> Tensor:
        """``[tokens, width]``. Training hides rare words often, as new text has unknown ones."""
        counts, words, *others = rows[:, :-LETTERS].T.copy()
        if self.adds_noise:
            is_hidden = self.uniform(words.shape) < 1 / (1 + counts) + _LEAST_HIDING
            words[is_hidden] = UNKNOWN
        parts = [_WORD_GAIN * self.words(upload(words, like.device))]
        parts += [
            table(upload(ids, like.device)) for table, ids in zip(self.columns, others, strict=True)
        ]
        parts.append(self._spellings(rows[:, -LETTERS:], like.device))
        return self.dropped(torch.cat(parts, 1), _DROPOUT)

    def _spellings(self, letters: Array, device: torch.device) -> Tensor:
        """The largest response to any three letters in a row, found once for each distinct word."""
        distinct, ids = intern(map(bytes, letters))
        own = np.frombuffer(b"".join(distinct), letters.dtype).reshape(-1, LETTERS)
        triples = np.lib.stride_tricks.sliding_window_view(np.pad(own, [(0, 0), (1, 1)]), 3, 1)
        vectors = self.letters(upload(triples.copy(), device)).flatten(2)
        responses = self.spelling(vectors).transpose(1, 2)[:, :, None]
        largest = nn.functional.max_pool2d(responses, (1, LETTERS))  # It is quicker than ``max``.
        spellings = nn.functional.layer_norm(largest.flatten(1), [_SPELLING_WIDTH])
        return spellings.index_select(0, upload(ids, device))

    def _states(self, vectors: Tensor, lengths: Array) -> Tensor:
        """Both directions have their padding last, so it changes nothing. Packing is slower."""
        sequence = np.repeat(np.arange(len(lengths)), lengths)
        step = np.arange(len(sequence)) - (np.cumsum(lengths) - lengths)[sequence]
        found = []
        for lstm, steps in [(self.forwards, step), (self.backwards, lengths[sequence] - 1 - step)]:
            cells = upload(steps * len(lengths) + sequence, vectors.device)
            padded = vectors.new_zeros(lengths.max() * len(lengths), vectors.shape[1])
            padded = padded.index_copy(0, cells, vectors).unflatten(0, (-1, len(lengths)))
            found.append(_read(lstm, padded).flatten(0, 1).index_select(0, cells))
        return torch.cat(found, 1)
