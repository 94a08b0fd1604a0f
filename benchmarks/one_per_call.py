"""A process that does nothing but tag one sentence per call, so that its memory can be read.

python -m benchmarks.one_per_call MODEL FILE
"""

import sys

from benchmarks.crfsuite_peer import sentences
from torch_ldcrf import Tagger

if __name__ == "__main__":
    tagger = Tagger.load(sys.argv[1])
    for rows in sentences(sys.argv[2]):
        tagger.tag([[(word, pos) for word, pos, _ in rows]])
