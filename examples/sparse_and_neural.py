"""Adds a small BiLSTM's scores to those of sparse features, and trains both on mini-batches.

python examples/sparse_and_neural.py TRAIN TEST
"""

from argparse import ArgumentParser
from collections import Counter
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import torch
from torch import Tensor, nn
from torch.nn.utils.rnn import pack_sequence, unpack_sequence
from torch.utils.data import DataLoader
from torch.utils.tensorboard import SummaryWriter

from torch_ldcrf import Tagger, read


def words_of(sentence: Sequence[Any]) -> list[str]:
    return [(token if isinstance(token, str) else token[0]).lower() for token in sentence]


class Encoder(nn.Module):
    def __init__(self, sentences: Sequence[Any], states: int) -> None:
        super().__init__()
        counts = Counter(word for sentence in sentences for word in words_of(sentence))
        self.ids = {word: i for i, word in enumerate((w for w in counts if counts[w] > 1), 1)}
        self.embed = nn.Embedding(len(self.ids) + 1, 48)
        self.lstm = nn.LSTM(48, 48, bidirectional=True)
        self.project = nn.Sequential(nn.Dropout(0.3), nn.Linear(96, states))

    def forward(self, sentences: Sequence[Any]) -> Tensor:
        """``[tokens, states]``: one sentence after another, with no padding."""
        ids = [self.ids.get(word, 0) for sentence in sentences for word in words_of(sentence)]
        vectors = self.embed(torch.tensor(ids, device=self.embed.weight.device))
        rows = pack_sequence(vectors.split(list(map(len, sentences))), enforce_sorted=False)
        return self.project(torch.cat(unpack_sequence(self.lstm(rows)[0])))


def main() -> None:
    parser = ArgumentParser(description=__doc__)
    parser.add_argument("files", nargs=2, type=Path, help="training and test data")
    parser.add_argument("--epochs", type=int, default=3)
    parser.add_argument("--out", type=Path, default=Path("runs/sparse-and-neural"))
    options = parser.parse_args()
    torch.manual_seed(0)
    device = "cuda" if torch.cuda.is_available() else "cpu"
    train, test = map(read, options.files)
    templates = ["bias", "*[-1..1]", "word[0]|shape", "word[0]|suffix:3"]
    tagger = Tagger.untrained(train, templates=templates, states=2)
    model = tagger.model.to(device)
    encoder = Encoder(train.sentences, model.num_states).to(device)
    optimisers = [
        torch.optim.Adagrad(model.parameters(), lr=0.1),
        torch.optim.Adam(encoder.parameters(), lr=0.005),
    ]
    loader = DataLoader(train, 32, shuffle=True, collate_fn=list)  # type: ignore[arg-type, var-annotated]
    with SummaryWriter(options.out) as board:
        for epoch in range(options.epochs):
            for step, pairs in enumerate(loader, epoch * len(loader)):
                batch = tagger.encode(pairs)
                scores = encoder([sentence for sentence, _ in pairs])
                (loss := model.loss(batch.to(device), emissions=scores)).backward()
                for optimiser in optimisers:
                    optimiser.step()
                    optimiser.zero_grad()
                board.add_scalar("train/loss", loss.item() / batch.tokens, step)
        with torch.no_grad():
            f1 = tagger.evaluate(test, emissions=encoder.eval()(test.sentences)).f1
        board.add_scalar("test/f1", f1, options.epochs)
    # The tagger's file holds only the sparse part.
    tagger.save(options.out / "model.safetensors")
    torch.save({"ids": encoder.ids, "weights": encoder.state_dict()}, options.out / "encoder.pt")
    print(f"test F1 {f1:.2f}")


if __name__ == "__main__":
    main()
