"""``AutoModelForTokenClassification`` under ``Trainer``, as a careful user would set it up.

    python -m benchmarks.usual_trainer CONFIG OUT

It takes the files, encoder, rate, batch size, epochs and seed from a ``config.toml`` of ours. Like
that run, it has batches by length, warm-up, clipping, mixed precision and the best epoch on the dev
file. It prints its F1 on the test file.
"""

import sys
import tomllib
from pathlib import Path
from typing import Any

import torch
import transformers

from torch_ldcrf.data.sentences import Column
from torch_ldcrf.evaluation.metrics import Tally
from torch_ldcrf.nn.networks.precision import half_precision
from torch_ldcrf.ragged import starts_of

_IGNORED = -100


def _sentences(path: str) -> list[list[list[str]]]:
    blocks = Path(path).read_text("utf-8").strip("\n").split("\n\n")
    return [[line.split("\t") for line in block.split("\n")] for block in blocks]


def _encoded(tokenizer: Any, sentence: list[list[str]], labels: list[str]) -> dict[str, Any]:
    # A word without pieces would lose its label.
    words = [word if tokenizer.tokenize(word) else tokenizer.unk_token for word, _ in sentence]
    inputs = tokenizer(words, is_split_into_words=True)
    ids = [_IGNORED] * len(inputs["input_ids"])
    for word, (_, label) in enumerate(sentence):
        ids[inputs.word_to_tokens(word).start] = labels.index(label)
    return {**inputs, "labels": ids}


def _f1(prediction: Any, labels: list[str]) -> dict[str, float]:
    is_word = prediction.label_ids != _IGNORED
    gold = Column(labels, prediction.label_ids[is_word])
    found = Column(labels, prediction.predictions.argmax(2)[is_word])
    tally = Tally("BIO")
    tally.add(gold, found, starts_of(is_word.sum(1)))
    return {"f1": tally.scores()["f1"]}


def main(config_file: str, out: str) -> None:
    config = tomllib.loads(Path(config_file).read_text("utf-8"))
    own = config["train"]
    transformers.set_seed(own["seed"])
    splits = [_sentences(config["data"][name][0]) for name in ("train", "dev", "test")]
    labels = sorted({label for split in splits for sentence in split for _, label in sentence})
    name = config["model"]["encoder"]
    tokenizer = transformers.AutoTokenizer.from_pretrained(name, add_prefix_space=True)
    rows: Any = [[_encoded(tokenizer, sentence, labels) for sentence in split] for split in splits]
    settings = transformers.TrainingArguments(
        out,
        num_train_epochs=own["max_iter"],
        learning_rate=own["learning_rate"],
        per_device_train_batch_size=own["batch_size"],
        per_device_eval_batch_size=own["batch_size"],
        train_sampling_strategy="group_by_length",
        warmup_steps=0.1,
        weight_decay=0.01,
        use_cpu=True,
        bf16=half_precision(torch.device("cpu")) is not None,
        eval_strategy="epoch",
        save_strategy="epoch",
        save_total_limit=1,
        load_best_model_at_end=True,
        metric_for_best_model="f1",
        seed=own["seed"],
        disable_tqdm=True,
    )
    trainer = transformers.Trainer(
        transformers.AutoModelForTokenClassification.from_pretrained(name, num_labels=len(labels)),
        settings,
        transformers.DataCollatorForTokenClassification(tokenizer),
        rows[0],
        rows[1],
        compute_metrics=lambda prediction: _f1(prediction, labels),
    )
    trainer.train()
    trainer.save_model()
    print(f"test F1 {trainer.evaluate(rows[2])['eval_f1']}", file=sys.stderr)


if __name__ == "__main__":
    main(*sys.argv[1:])
