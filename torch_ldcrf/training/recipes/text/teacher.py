"""A model that is stronger than the one to be shipped, and labels raw text for it.

It has the student's templates, classes of words from all the text, and a recurrent network whose
word vectors start from that text too. It is never stored.
"""

from dataclasses import replace

import numpy as np

from torch_ldcrf.choices import RECURRENT
from torch_ldcrf.config import USUAL_SHARE, Config, FeatureGroup, ModelConfig, TrainConfig
from torch_ldcrf.data.layout import Role
from torch_ldcrf.data.sentences import Sentences
from torch_ldcrf.training.data.prepared import Prepared
from torch_ldcrf.training.pipeline import Job
from torch_ldcrf.training.recipes.automatic import word_templates
from torch_ldcrf.training.recipes.text.recurrent import WithNetwork, with_network
from torch_ldcrf.training.start.origin import Origin
from torch_ldcrf.training.start.word_classes import WordClasses, WordVectors

_COARSE, _MIDDLE, _FINE = _NAMES = "coarse_word_class", "middle_word_class", "fine_word_class"
_CLASS_TEMPLATES = [
    *(f"{name}[-2..2]" for name in (_COARSE, _MIDDLE)),
    f"{_FINE}[-1..1]",
    *(f"{name}[-1..0] {name}[0..1]" for name in (_COARSE, _MIDDLE)),
]
_MOST_EPOCHS = 16


def _given(student: Config, word: str) -> Config:
    """What the student is told of the data. Its trainer and its size are its own affair."""
    own = [text for group in student.features for text in group.templates]
    templates = list(dict.fromkeys(["bias", *own, *word_templates(word), *_CLASS_TEMPLATES]))
    keys = student.model.model_dump(include={"bioes", "constraints", "supported", "min_count"})
    return Config(
        data=student.data,
        model=ModelConfig(network=RECURRENT, **keys),
        features=[FeatureGroup(templates=templates)],
        patterns=student.patterns,
        word_lists=student.word_lists,
        train=TrainConfig(seed=student.train.seed, network_share=USUAL_SHARE),
    )


def labelled_by_teacher(
    student: Config, data: Prepared, text: Sentences, chosen: Sentences
) -> Sentences:
    """The ``chosen`` part of some unlabelled text. The teacher learns from ``data.blocks``."""
    layout, words, seed = data.layout, data.layout.word_column or 0, student.train.seed
    vectors = data.workers.gather(WordVectors.learned([text, *data.blocks], words, seed))[0]
    classes = data.workers.gather(WordClasses.of(vectors, seed))[0]

    def with_classes(block: Sentences) -> Sentences:
        return replace(block, columns=[*block.columns, *classes.columns(block.columns[words])])

    names = [*(layout.columns or ()), *_NAMES]
    roles = {**(layout.roles or {}), **dict.fromkeys(_NAMES, Role.TAG)}
    layout = replace(layout, columns=names, roles=roles)
    own = replace(data, blocks=list(map(with_classes, data.blocks)), dev=None, layout=layout)
    recipe = WithNetwork(_given(student, names[words]), own, Origin())
    config = recipe.defaults()
    config = config.but_in("train", max_iter=min(config.train.max_iter or 0, _MOST_EPOCHS))
    job = with_network(Job(config, own, Origin(), is_trial=True), vectors)
    labels = recipe.train(job).engine.predict(with_classes(chosen)).labels
    return replace(chosen, labels=data.workers.gather(labels)[0].take(np.arange(chosen.tokens)))
