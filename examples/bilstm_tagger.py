"""A BiLSTM with a softmax, CRF or latent head.

python examples/bilstm_tagger.py TRAIN TEST --states 0 1 3 --seeds 3
"""

import random
from argparse import ArgumentParser, Namespace
from collections import Counter
from pathlib import Path
from statistics import fmean, pstdev

import torch
from torch import Tensor, nn
from torch.nn.utils.rnn import pad_sequence
from torch.utils.tensorboard import SummaryWriter
from words import Sentence, chunk_f1, read_words

from torch_ldcrf import LDCRFHead


class BiLSTMTagger(nn.Module):
    def __init__(self, words: int, labels: list[str], states: int) -> None:
        super().__init__()
        self.embed = nn.Embedding(words, 64, padding_idx=0)
        self.dropout = nn.Dropout(0.3)
        self.lstm = nn.LSTM(64, 64, batch_first=True, bidirectional=True)
        self.head = LDCRFHead(labels=labels, states_per_label=states) if states else None
        self.project = nn.Linear(128, self.head.num_states if self.head else len(labels))

    def forward(self, words: Tensor) -> Tensor:
        return self.project(self.dropout(self.lstm(self.dropout(self.embed(words)))[0]))

    def loss(self, words: Tensor, labels: Tensor) -> Tensor:
        if self.head is None:
            return nn.functional.cross_entropy(self(words).transpose(1, 2), labels)
        return self.head.loss(self(words), labels, reduction="token_mean")

    def predict(self, words: Tensor) -> Tensor:
        if self.head is None:
            return self(words).argmax(-1).masked_fill(words == 0, -100)
        return self.head.decode(self(words), words > 0).labels


def train(
    data: list[Sentence], test: list[Sentence], states: int, seed: int, options: Namespace
) -> float:
    torch.manual_seed(seed)
    counts = Counter(word.lower() for words, _ in data for word in words)
    vocabulary = {word: i for i, word in enumerate((w for w in counts if counts[w] > 1), 2)}
    labels = sorted({tag for _, tags in data for tag in tags})

    def word_ids(batch: list[Sentence]) -> Tensor:
        return pad_sequence(
            [torch.tensor([vocabulary.get(w.lower(), 1) for w in words]) for words, _ in batch],
            True,
        )

    def label_ids(batch: list[Sentence]) -> Tensor:
        return pad_sequence(
            [torch.tensor([labels.index(y) for y in tags]) for _, tags in batch], True, -100
        )

    data = sorted(data, key=lambda sentence: len(sentence[0]))
    batches = [
        (word_ids(data[i : i + 32]), label_ids(data[i : i + 32])) for i in range(0, len(data), 32)
    ]
    model = BiLSTMTagger(len(vocabulary) + 2, labels, states)
    rng = random.Random(seed)
    f1 = 0.0
    optimiser = torch.optim.Adam(model.parameters(), lr=0.01)
    with SummaryWriter(options.out / f"states-{states}-seed-{seed}") as board:
        for epoch in range(options.epochs):
            for step, batch in enumerate(rng.sample(batches, len(batches)), epoch * len(batches)):
                optimiser.zero_grad()
                (loss := model.loss(*batch)).backward()
                optimiser.step()
                board.add_scalar("train/loss", loss.item(), step)
        with torch.no_grad():
            model.eval()
            f1 = chunk_f1(test, [model.predict(word_ids([s]))[0].tolist() for s in test], labels)
        board.add_scalar("test/f1", f1, options.epochs)
    return f1


def main() -> None:
    parser = ArgumentParser(description=__doc__)
    parser.add_argument("files", nargs=2, type=Path, help="training and test data")
    parser.add_argument(
        "--states", nargs="+", type=int, default=[3], help="per label; 0 is softmax"
    )
    parser.add_argument("--seeds", type=int, default=1)
    parser.add_argument("--epochs", type=int, default=3)
    parser.add_argument("--out", type=Path, default=Path("runs/bilstm"))
    options = parser.parse_args()
    data, test = map(read_words, options.files)
    for states in options.states:
        scores = [train(data, test, states, seed, options) for seed in range(options.seeds)]
        print(f"states {states}: test F1 {fmean(scores):.2f} ± {pstdev(scores):.2f}", flush=True)


if __name__ == "__main__":
    main()
