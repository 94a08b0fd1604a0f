"""Contextual vectors: the mean of a word's pieces, over the upper half of an encoder's layers."""

from __future__ import annotations

import logging
import time
from collections.abc import Callable, Iterable
from contextlib import AbstractContextManager, nullcontext
from itertools import chain
from pathlib import Path
from typing import Any

import numpy as np

from torch_ldcrf.data.sentences import Sentences
from torch_ldcrf.errors import LDCRFError
from torch_ldcrf.features.encoders import pretrained
from torch_ldcrf.features.encoders.kept import KeptVectors, key_of
from torch_ldcrf.features.encoders.pieces import Pieces
from torch_ldcrf.features.encoders.pretrained import Identity, Pretrained
from torch_ldcrf.features.encoders.windows import (
    Frame,
    WindowBatch,
    window_batches,
)
from torch_ldcrf.native.threads import on_free_cores
from torch_ldcrf.ragged import Array, starts_of
from torch_ldcrf.storage.files import Arrays

# Given the total, a context with a function that counts what is done.
Progress = Callable[[int], AbstractContextManager[Callable[[int], object]]]
_SAVED_TOKENS = 50_000  # A run that is killed loses at most so many.
_LARGEST_HALF = 6e4  # float16 ends at 65,504
log = logging.getLogger(__name__)


def _mean_of_upper_layers(network: Any, ids: Any, mask: Any) -> Any:
    """``[rows, width, size]``. Layers that pool the pieces, as Funnel's do, are left out."""
    import torch

    layers = network(input_ids=ids, attention_mask=mask, output_hidden_states=True).hidden_states
    by_piece = [layer for layer in layers if layer.shape[:2] == ids.shape]
    return torch.stack(by_piece[len(by_piece) // 2 :]).mean(0)


class FrozenVectors:
    """The network is loaded when a sentence first needs it, from ``identity`` or ``location``."""

    def __init__(self, identity: Identity, pieces: Pieces, width: int) -> None:
        self.identity = identity
        self.pieces = pieces
        self.width = width
        self.location: str | None = None
        self.device: Any = "cpu"
        self._encoder: Pretrained | None = None
        self._kept = KeptVectors()

    @classmethod
    def of(cls, encoder: Pretrained, cache_dir: str | None) -> FrozenVectors:
        pretrained.check_gives_vectors(encoder, _mean_of_upper_layers)
        made = cls(encoder.identity, encoder.pieces, encoder.network.config.hidden_size)
        made._encoder = encoder
        if cache_dir is not None:
            name = key_of([encoder.identity.digest, encoder.pieces.description, str(encoder.limit)])
            made._kept = KeptVectors(Path(cache_dir, f"vectors-{name}"))
        return made

    def window(self) -> list[tuple[int, int]]:
        return [(0, self.width)]

    def vectors(self, block: Sentences) -> tuple[Array, Array]:
        sentences = list(filter(None, block.split(block.columns[0].strings())))
        keys = list(map(key_of, sentences))
        found: dict[str, Any] = {key: self._kept.get(key) for key in keys}
        new = self._encode({k: s for k, s in zip(keys, sentences, strict=True) if found[k] is None})
        self._kept.note(new)
        found |= new
        rows = [np.zeros((0, self.width), np.float32), *map(found.__getitem__, keys)]
        return np.concatenate(rows), np.arange(block.tokens)

    def prepare(self, blocks: Iterable[Sentences], progress: Progress | None = None) -> None:
        """Compute the vectors that training will ask for again and again."""
        sentences = (words for b in blocks for words in b.split(b.columns[0].strings()))
        wanted = {k: s for s in sentences if s and self._kept.get(k := key_of(s)) is None}
        if not (total := sum(map(len, wanted.values()))):
            return
        began = time.monotonic()
        group = {}
        size = 0
        with progress(total) if progress else nullcontext(None) as advance:
            for number, key in enumerate(sorted(wanted, key=lambda key: len(wanted[key])), 1):
                group[key] = wanted[key]
                size = size + len(wanted[key])
                if size >= _SAVED_TOKENS or number == len(wanted):
                    self._kept.keep(self._encode(group, advance))
                    group = {}
                    size = 0
        seconds = time.monotonic() - began
        log.info(f"the encoder read {total:,} tokens in {seconds:.1f} s, on {self.device}")

    def forget(self) -> None:
        self._kept = KeptVectors()

    def arrays(self) -> Arrays:
        return {}

    @classmethod
    def restored(cls, identity: Identity, pieces: Pieces, arrays: Any) -> FrozenVectors:
        return cls(identity, pieces, len(arrays["scaling"][0]))

    def _loaded(self) -> Pretrained:
        if self._encoder is None:
            name, revision, digest = self.identity
            try:
                found = pretrained.load(self.location or name, None if self.location else revision)
            except LDCRFError as error:
                raise LDCRFError(f"{error}. If it has moved, pass --encoder.") from None
            if found.identity.digest != digest:
                at = f" at revision {revision}" if revision else ""
                raise LDCRFError(
                    f"{found.identity.name} has other weights than the encoder that this model "
                    f"was trained with, {name}{at}"
                )
            self._encoder = found
        return self._encoder

    def _encode(
        self, sentences: dict[str, list[str]], advance: Callable[[int], object] | None = None
    ) -> dict[str, Array]:
        """In float16, so that kept vectors equal fresh ones."""
        if not sentences:
            return {}
        first_words = starts_of(list(map(len, sentences.values())))
        starts, ids = self.pieces.of(list(chain.from_iterable(sentences.values())))
        sizes = np.diff(starts)
        word_of = np.repeat(np.arange(len(sizes)), sizes)
        sums = np.zeros((len(sizes), self.width), np.float32)
        frame = Frame(*self.pieces.special_pieces(), self._loaded().limit)
        for batch in window_batches(ids, starts[first_words], frame, self.device, False):
            words = word_of[batch.pieces]
            run_starts = np.flatnonzero(np.diff(words, prepend=-1))  # A word's pieces adjoin.
            sums[words[run_starts]] += np.add.reduceat(self._outputs(batch), run_starts)
            if advance is not None:
                advance(int(np.count_nonzero(starts[words] == batch.pieces)))
        sums /= sizes[:, None].astype(np.float32)
        vectors = sums.clip(-_LARGEST_HALF, _LARGEST_HALF, out=sums).astype(np.float16)
        return dict(zip(sentences, np.split(vectors, first_words[1:-1]), strict=True))

    def _outputs(self, batch: WindowBatch) -> Array:
        """``[kept pieces, width]``."""
        import torch

        network = self._loaded().network
        with torch.inference_mode(False):
            network.to(self.device)
        with (
            on_free_cores(),
            torch.inference_mode(),
            torch.autocast(network.device.type, enabled=False),
        ):
            rows = (torch.from_numpy(part).to(network.device) for part in (batch.ids, batch.mask))
            vectors = _mean_of_upper_layers(network, *rows).flatten(0, 1)
        return vectors.numpy(force=True)[batch.cells]
