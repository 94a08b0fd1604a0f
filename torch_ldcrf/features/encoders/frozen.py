"""Contextual vectors: the mean of a word's pieces, over the upper half of an encoder's layers."""

from __future__ import annotations

import logging
import time
from collections.abc import Callable, Iterable, Iterator
from contextlib import AbstractContextManager, nullcontext
from itertools import pairwise
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from torch_ldcrf.data.sentences import Sentences
from torch_ldcrf.errors import LDCRFError
from torch_ldcrf.features.encoders import pretrained
from torch_ldcrf.features.encoders.kept import KeptVectors, key_of
from torch_ldcrf.features.encoders.pieces import Pieces, means
from torch_ldcrf.features.encoders.pretrained import Identity, Pretrained
from torch_ldcrf.files import Arrays
from torch_ldcrf.ragged import Array

# Given the total, a context with a function that counts what is done.
Progress = Callable[[int], AbstractContextManager[Callable[[int], object]]]
_BATCH_PIECES = 1024
_DEVICE_BATCH_PIECES = 16_384
_SAVED_TOKENS = 50_000  # A run that is killed loses at most so many.
log = logging.getLogger(__name__)


class Window(NamedTuple):
    """The encoder reads the pieces ``begin:end`` of a sentence, and ``first:last`` are kept."""

    begin: int
    end: int
    first: int
    last: int


def windows(count: int, width: int) -> list[Window]:
    """They overlap by at least a quarter, and each piece is kept from the nearest centre."""
    if count <= width:
        return [Window(0, count, 0, count)]
    begins = [*range(0, count - width, width - width // 4), count - width]
    cuts = [0, *((a + width + b) // 2 for a, b in pairwise(begins)), count]
    return [Window(b, b + width, cuts[i], cuts[i + 1]) for i, b in enumerate(begins)]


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
        log.info(f"the encoder read {total:,} tokens in {time.monotonic() - began:.1f} s")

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
        width = self._loaded().limit - sum(map(len, self.pieces.frame()))
        cut = {key: self.pieces.of(words) for key, words in sentences.items()}
        jobs = [(key, window) for key in cut for window in windows(len(cut[key][1]), width)]
        jobs.sort(key=lambda job: job[1].begin - job[1].end)  # A sentence's windows stay together.
        done = {}
        parts = []
        outputs = self._outputs([cut[key][1][w.begin : w.end] for key, w in jobs])
        for (key, window), output in zip(jobs, outputs, strict=True):
            parts.append(output[window.first - window.begin : window.last - window.begin])
            if window.last == len(cut[key][1]):
                vectors = means(np.concatenate(parts), cut[key][0]).clip(-6e4, 6e4)
                done[key] = vectors.astype(np.float16)
                parts = []
                if advance is not None:
                    advance(len(vectors))
        return done

    def _outputs(self, rows: list[Array]) -> Iterator[Array]:
        """For rows of pieces that fall in length."""
        import torch

        network = self._loaded().network
        before, after = self.pieces.frame()
        with torch.inference_mode(False):
            network.to(self.device)
        budget = _BATCH_PIECES if network.device.type == "cpu" else _DEVICE_BATCH_PIECES
        done = 0
        while done < len(rows):
            width = len(before) + len(rows[done]) + len(after)
            batch = rows[done : (done := done + max(1, budget // width))]
            ids, mask = np.zeros((2, len(batch), width), np.int64)
            for i, row in enumerate(batch):
                framed = [*before, *row.tolist(), *after]
                ids[i, : len(framed)] = framed
                mask[i, : len(framed)] = 1
            with torch.inference_mode(), torch.autocast(network.device.type, enabled=False):
                layers = network(
                    input_ids=torch.from_numpy(ids).to(network.device),
                    attention_mask=torch.from_numpy(mask).to(network.device),
                    output_hidden_states=True,
                ).hidden_states
                vectors = torch.stack(layers[len(layers) // 2 :]).mean(0).numpy(force=True)
            yield from vectors[:, len(before) :]
