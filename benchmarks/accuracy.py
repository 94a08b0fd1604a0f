"""Test F1 of the shipped configs over seeds, beside the same config with one state per label."""

import sys
from argparse import ArgumentParser
from statistics import fmean, pstdev

import torch

from benchmarks.common import f1_of, header, load_config, row, train

CONFIGS = [
    "conll2000_np_frequent_words",
    "conll2000_np_words",
    "conll2000_np",
    "conll2000",
    "jnlpba",
]


def main() -> None:
    parser = ArgumentParser(description=__doc__)
    parser.add_argument("configs", nargs="*", default=CONFIGS)
    parser.add_argument("--seeds", type=int, default=3)
    parser.add_argument("--threads", type=int, default=2)
    parser.add_argument("--as-is", action="store_true", help="leave out the one-state model")
    arguments = parser.parse_args()
    torch.set_num_threads(arguments.threads)
    header("config", "states", "F1", "`exact`", "`bhp`", "`bmp`", "seconds")
    for name in arguments.configs:
        for changes in [{}] if arguments.as_is else [{}, {"states": 1, "states_by_label": {}}]:
            scores, times = [], []
            for seed in range(arguments.seeds):
                config = load_config(name, seed=seed, **changes)
                (engine, _), splits, taken = train(config)
                decoders = config.decode.decoder, "exact", "bhp", "bmp"
                scores.append(
                    [f1_of(engine, splits.test, config, decoder=decoder) for decoder in decoders]
                )
                times.append(taken)
                if name == CONFIGS[0] and seed == 0 and not changes:  # blp takes minutes
                    blp = f1_of(engine, splits.test, config, decoder="blp")
                    print(f"seed 0: exact {scores[0][1]:.2f}, blp {blp:.2f}", file=sys.stderr)
            own, *others = zip(*scores, strict=True)
            row(
                f"`{name}`",
                config.model.states,
                f"{fmean(own):.2f} ± {pstdev(own):.2f}",
                *map(fmean, others),
                round(fmean(times)),
            )


if __name__ == "__main__":
    main()
