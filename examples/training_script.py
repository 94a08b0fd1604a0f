"""Trains a latent noun-phrase chunker with a stock optimiser, on a GPU if there is one.

python examples/training_script.py [TRAIN TEST [OUT]]    # default: CoNLL-2000
tensorboard --logdir runs/script
"""

import sys
from itertools import count

import torch
from torch.utils.tensorboard import SummaryWriter

from torch_ldcrf import Tagger, read

WORDS = ["bias", "word[-2..2]", "word[-1..0] word[0..1]"]
TAGS = ["pos[-2..2]", "pos[-2..1] pos[-1..2]", "pos[-2..0] pos[-1..1] pos[0..2]"]

files = sys.argv[1:3] or ["train.txt", "test.txt"]
out = (sys.argv[3:] or ["runs/script"])[0]
corpus = None if sys.argv[1:] else "conll2000"  # found under $LDCRF_DATA, or downloaded
train, test = (read(f, corpus=corpus, columns=["word", "pos"], chunk_types=["NP"]) for f in files)
device = "cuda" if torch.cuda.is_available() else "cpu"

tagger = Tagger.untrained(train, templates=WORDS + TAGS, states=2)
model = tagger.model.to(device)
batch = tagger.encode(train).to(device)
optimiser = torch.optim.LBFGS(
    model.parameters(), max_iter=120, history_size=6, line_search_fn="strong_wolfe"
)
board = SummaryWriter(out)
evaluations = count(1)


def closure() -> torch.Tensor:
    optimiser.zero_grad()
    loss = model.loss(batch) + 0.5 * sum(p.square().sum() for p in model.parameters())
    loss.backward()
    board.add_scalar("train/loss", loss.item(), next(evaluations))
    return loss


optimiser.step(closure)
scores = tagger.evaluate(test)
board.add_scalar("test/f1", scores.f1)
board.close()
tagger.save(f"{out}/model.safetensors")
print(scores.report)
