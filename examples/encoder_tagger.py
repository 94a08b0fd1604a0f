"""A Hugging Face encoder with a latent head, saved and loaded in the usual way.

python examples/encoder_tagger.py TRAIN TEST
"""

import random
from argparse import ArgumentParser
from pathlib import Path
from typing import Any

import torch
from torch import Tensor, nn
from torch.utils.tensorboard import SummaryWriter
from transformers import AutoConfig, AutoTokenizer, BertModel, BertPreTrainedModel
from words import Sentence, chunk_f1, read_words

from torch_ldcrf import LDCRFHead

ENCODER = "sentence-transformers/all-MiniLM-L6-v2"


class BertTagger(BertPreTrainedModel):
    def __init__(self, config: Any) -> None:
        super().__init__(config)
        labels = [config.id2label[index] for index in range(config.num_labels)]
        self.bert = BertModel(config, add_pooling_layer=False)
        self.head = LDCRFHead(labels=labels, states_per_label=config.states_per_label)
        self.project = nn.Linear(config.hidden_size, self.head.num_states)
        self.post_init()

    def _init_weights(self, module: nn.Module) -> None:
        super()._init_weights(module)
        # Without this, a head that the checkpoint lacks would hold whatever was in memory.
        if isinstance(module, LDCRFHead) and not getattr(
            module.transitions, "_is_hf_initialized", False
        ):
            module.reset_parameters()

    def forward(self, **inputs: Tensor) -> Tensor:
        return self.project(self.bert(**inputs).last_hidden_state)


def new_tagger(encoder: str, labels: list[str], states: int) -> BertTagger:
    config = AutoConfig.from_pretrained(encoder, id2label=dict(enumerate(labels)))
    config.states_per_label = states
    return BertTagger.from_pretrained(encoder, config=config)


def encode(tokenizer: Any, batch: list[Sentence], labels: list[str]) -> tuple[Any, Tensor]:
    """A word's first piece gets its label, or -1 if that is a new one. Other pieces get -100."""
    inputs = tokenizer(
        [words for words, _ in batch],
        is_split_into_words=True,
        padding=True,
        truncation=True,
        return_tensors="pt",
    )
    ids = torch.full_like(inputs["input_ids"], -100)
    for row, (_, tags) in enumerate(batch):
        for word, tag in enumerate(tags):
            if pieces := inputs.word_to_tokens(row, word):
                ids[row, pieces.start] = labels.index(tag) if tag in labels else -1
    return inputs, ids


def main() -> None:
    parser = ArgumentParser(description=__doc__)
    parser.add_argument("files", nargs=2, type=Path, help="training and test data")
    parser.add_argument("--encoder", default=ENCODER, help="any BERT model")
    parser.add_argument("--states", type=int, default=2)
    parser.add_argument("--steps", type=int, default=300)
    parser.add_argument("--out", type=Path, default=Path("runs/encoder"))
    options = parser.parse_args()
    torch.manual_seed(0)
    data, test = map(read_words, options.files)
    labels, rng = sorted({tag for _, tags in data for tag in tags}), random.Random(0)
    tokenizer = AutoTokenizer.from_pretrained(options.encoder)
    model = new_tagger(options.encoder, labels, options.states).train()
    top = [*model.head.parameters(), *model.project.parameters()]
    optimiser = torch.optim.AdamW(
        [{"params": model.bert.parameters(), "lr": 2e-4}, {"params": top, "lr": 1e-2}]
    )
    schedule = torch.optim.lr_scheduler.LinearLR(optimiser, 1.0, 0.0, options.steps)
    with SummaryWriter(options.out) as board:
        for step in range(options.steps):
            inputs, ids = encode(tokenizer, rng.choices(data, k=16), labels)
            optimiser.zero_grad()
            (loss := model.head.loss(model(**inputs), ids, reduction="token_mean")).backward()
            optimiser.step()
            schedule.step()
            board.add_scalar("train/loss", loss.item(), step)
        model.save_pretrained(options.out)
        tokenizer.save_pretrained(options.out)
        model, predicted = BertTagger.from_pretrained(options.out), []
        with torch.no_grad():
            for inputs, ids in (
                encode(tokenizer, test[i : i + 32], labels) for i in range(0, len(test), 32)
            ):
                predicted += model.head.decode(model(**inputs), ids != -100).labels.tolist()
        board.add_scalar("test/f1", f1 := chunk_f1(test, predicted, labels), options.steps)
    print(f"test F1 {f1:.2f}")


if __name__ == "__main__":
    main()
