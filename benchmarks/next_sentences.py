"""Test F1 after labelling the sentences of ``ldcrf select``, beside random ones.

A model is trained on 300 random sentences of T tokens. Each side then adds 2T tokens from the rest,
in one round or in four, and trains again. No run has any settings.
"""

import random
from argparse import ArgumentParser
from collections.abc import Iterable, Iterator
from pathlib import Path
from statistics import fmean, stdev
from tempfile import TemporaryDirectory
from typing import Any

from benchmarks.automatic import write_corpus
from benchmarks.common import write_pairs
from benchmarks.measuring import header, row
from torch_ldcrf import Tagger, read, select, train

_FIRST_SENTENCES = 300
_ROUNDS = 4
_LISTED = 3000  # more than any budget needs


def within(tokens: int, pairs: Iterable[Any]) -> Iterator[Any]:
    for pair in pairs:
        if tokens <= 0:
            return
        tokens -= len(pair[1])
        yield pair
    raise ValueError("too few sentences for the budget")


def in_rounds(
    tagger: Tagger, start: list[Any], pool: list[Any], budget: int, rounds: int, folder: Path
) -> Tagger:
    """After each round, a new model chooses the next."""
    pool_file = write_pairs(folder / "pool.tsv", pool)
    taken: list[int] = []
    for number in range(1, rounds + 1):
        labelled = write_pairs(folder / "labelled.tsv", [*start, *(pool[i] for i in taken)])
        picks = [pick.sentence for pick in select(tagger, pool_file, _LISTED, exclude=labelled)]
        if not {*taken}.isdisjoint(picks):
            raise ValueError("a sentence was offered twice")
        left = budget * number // rounds - sum(len(pool[i][1]) for i in taken)
        taken += picks[: len(list(within(left, (pool[i] for i in picks))))]
        tagger = train([*start, *(pool[i] for i in taken)])
    return tagger


def scores(corpus: str, seed: int, folder: Path) -> list[float]:
    """At the start, with random sentences, and with those of one round and of several."""
    data, test = map(read, write_corpus(corpus, folder))
    pairs = random.Random(seed).sample(list(data), len(data))
    start, pool = pairs[:_FIRST_SENTENCES], pairs[_FIRST_SENTENCES:]
    first = train(start)
    budget = 2 * sum(len(labels) for _, labels in start)
    by_chance = train([*start, *within(budget, pool)])
    chosen = (in_rounds(first, start, pool, budget, rounds, folder) for rounds in (1, _ROUNDS))
    return [tagger.evaluate(test).f1 for tagger in (first, by_chance, *chosen)]


def _gain(differences: list[float]) -> str:
    spread = f" ± {stdev(differences):.2f}" if len(differences) > 1 else ""
    return f"{fmean(differences):+.2f}{spread}"


def main() -> None:
    parser = ArgumentParser(description=__doc__)
    parser.add_argument("corpora", nargs="*", default=["atis", "btc", "conll2000"])
    parser.add_argument("--seeds", type=int, default=3)
    arguments = parser.parse_args()
    sides = "300 sentences", "with random ones", "one round", "four rounds"
    header("corpus", *sides, "four over random", "four over one")
    with TemporaryDirectory() as name:
        for corpus in arguments.corpora:
            runs = [scores(corpus, seed, Path(name)) for seed in range(arguments.seeds)]
            gains = (_gain([own[3] - own[other] for own in runs]) for other in (1, 2))
            row(corpus, *map(fmean, zip(*runs, strict=True)), *gains)


if __name__ == "__main__":
    main()
