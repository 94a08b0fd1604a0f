"""Features and settings for data that comes with none. Keys that the user has set always win.

They follow from the data and those keys alone. A recipe's trials then revise some.
"""

import logging

from torch_ldcrf.config import AUTOMATIC, Config, FeatureGroup, TrainConfig
from torch_ldcrf.data.labels.recoding import RECODABLE
from torch_ldcrf.data.labels.tag_sets import split_label
from torch_ldcrf.data.layout import Layout, Role
from torch_ldcrf.data.survey import Survey
from torch_ldcrf.key_uses import ignored
from torch_ldcrf.native.simd import LANES
from torch_ldcrf.training.data.prepared import Prepared
from torch_ldcrf.training.recipes.held_out import BY_MARGINALS
from torch_ldcrf.training.recipes.symbols import alphabet_of, are_letters, symbol_templates

_BATCH_KEYS = {"tolerance", "period", "history", "l1", "precondition", "copies"}
_MOST_TAGS = 300  # With more distinct values, pairs and triples of them would be too rare.
_SHORT_SENTENCE = 16  # tokens on average, as in queries and commands
_MOST_BIOES_TYPES = 12  # BIOES doubles the labels, and the time grows with their square.
# These count tokens times labels, which a table with every label for every feature grows with.
_CELLS_WITHOUT_SINGLETONS = 3_000_000
_CELLS_WITH_SEEN_PAIRS_ONLY = 20_000_000
_UPDATES_PER_EPOCH = 100
_BATCH_TOKENS = (200, 750)  # Smaller batches are mostly overhead, and larger ones learn slowly.
# With fewer, the epochs are too small a part of a run for more cores to matter. On two cores, wide
# batches were up to a fifth slower.
_TOKENS_FOR_WIDE_BATCHES = 400_000
_UPDATES_IN_A_RUN = 500  # With as many, wider batches scored the same on held-out data.
_MOST_BUNDLES = 16
WEAK_L2 = 0.05
# N-grams of symbols are learned by heart sooner than words, and most of all without dropout.
_SYMBOLS_L2 = 2.0
_SYMBOLS_BATCH_L2 = 10.0
_MARGIN = 2.5  # also the cost of a missed chunk, until the trials set that
log = logging.getLogger(__name__)


def word_templates(word: str) -> list[str]:
    folded = "|lower|digits"
    return [
        f"{word}[0]",
        f"{word}[-2..2]{folded}",
        f"{word}[-2..1]{folded} {word}[-1..2]{folded}",
        f"{word}[-1..1]|shape",
        f"{word}[-1..0]|shape {word}[0..1]|shape",
        f"{word}[0]|outline",
        *(f"{word}[0]{folded}|{end}:{n}" for end in ("prefix", "suffix") for n in range(1, 6)),
        f"{word}[-1]{folded}|suffix:3",
        f"{word}[1]{folded}|suffix:3",
    ]


def _tag_templates(tag: str, word: str) -> list[str]:
    return [
        f"{tag}[-2..2]",
        f"{tag}[-2..1] {tag}[-1..2]",
        f"{tag}[-2..0] {tag}[-1..1] {tag}[0..2]",
        f"{tag}[-1..1] {word}[0]|lower|digits",
        f"{tag}[0] {word}[-1]|lower|digits",
        f"{tag}[0] {word}[1]|lower|digits",
    ]


def lookup_templates(word: str, config: Config) -> list[str]:
    """For the user's word lists and patterns. A list's own case counts too, as in May and may."""
    lists = (f"list:{name}" for name in config.word_lists)
    return [
        *(text for step in lists for text in (f"{word}[-1..1]|lower|{step}", f"{word}[0]|{step}")),
        *(f"{word}[-1..1]|test:{name}" for name in config.patterns),
    ]


def text_templates(config: Config, data: Prepared) -> list[str]:
    """What the template ``auto`` stands for."""
    layout, survey, blocks = data.layout, data.survey, data.blocks
    names = layout.columns or ()
    is_short = survey.tokens < _SHORT_SENTENCE * survey.sentences and config.triggers is None
    templates = ["bias"]
    word = None
    sample = next(iter(blocks))
    columns = zip(names, layout.input_roles, sample.columns, strict=True)
    for index, (name, role, column) in enumerate(columns):
        if role == Role.EMPTY:
            continue
        if role == Role.TAG and all(
            block.columns[index].values == column.values[:1] for block in blocks
        ):
            continue  # a placeholder, the same on every line
        if role in (Role.CHANNEL, Role.LEVEL):
            templates += [f"{name}[-2..2]|z", *([f"{name}[0]"] if role == Role.LEVEL else [])]
        elif role == Role.ID:
            templates.append(f"{name}[-1..1]")
        elif word is None:
            alphabet = alphabet_of(data)
            templates += symbol_templates(name, alphabet) if alphabet else []
            templates += [] if alphabet and are_letters(alphabet) else word_templates(name)
            word = name
            # In queries and commands, an earlier word often sets the role of a later one.
            templates += [f"{word}[<]|lower|digits"] if is_short and not alphabet else []
            templates += lookup_templates(word, config)
        elif len(column.values) <= _MOST_TAGS:
            templates += _tag_templates(name, word)
        else:
            templates.append(f"{name}[-1..1]")
    return templates


def _batch_size(survey: Survey) -> int:
    """In sentences. Where it can be, it is whole bundles, which waste no vector lanes."""
    fewest, most_tokens = _BATCH_TOKENS
    tokens = min(max(survey.tokens / _UPDATES_PER_EPOCH, fewest), most_tokens)
    sentences = tokens * survey.sentences / survey.tokens
    if sentences >= LANES:
        return 2 * LANES
    return LANES if sentences >= LANES / 2 else max(1, round(sentences))


def with_wide_batches(config: Config, given: Config, survey: Survey) -> Config:
    """For the run after the trials. Each bundle of a batch's lattice can have a thread.

    Hidden states and word vectors learn more slowly, so they keep the usual batches.
    """
    model = config.model
    is_plain = max([model.states, *model.states_by_label.values()]) == 1 and model.encoder is None
    is_open = "batch_size" not in given.train.model_fields_set
    if not (is_plain and is_open and survey.tokens >= _TOKENS_FOR_WIDE_BATCHES):
        return config
    sentences = survey.sentences * (config.train.max_iter or 0) // _UPDATES_IN_A_RUN
    size = max(LANES * min(sentences // LANES, _MOST_BUNDLES), config.train.batch_size)
    return config.but_in("train", batch_size=size)


def with_trainer(
    train: TrainConfig, survey: Survey, can_be_online: bool, is_chain: bool
) -> TrainConfig:
    """AdaGrad draws new dropout in each epoch, which L-BFGS can only imitate with copies."""
    if "algorithm" in train.model_fields_set:
        can_be_online = train.algorithm == "adagrad"
    elif can_be_online and (keys := train.model_fields_set & _BATCH_KEYS):
        log.info(f"train.{min(keys)} belongs to L-BFGS, which therefore takes AdaGrad's place")
        can_be_online = False
    if not can_be_online:
        prior = {} if ignored(["l2"], train.algorithm) else {"l2": 0.1}
        return train.by_default(**prior, max_iter=100)
    has_chunks = survey.scheme is not None and "O" in survey.counts
    return train.by_default(
        algorithm="adagrad",
        l2=WEAK_L2,
        learning_rate=0.25,
        dropout=0.25,
        rare_dropout=1.5,
        margin=_MARGIN if is_chain else 0.0,
        miss_cost=_MARGIN if is_chain and has_chunks else 0.0,
        final_scale=0.5 if is_chain else 1.0,
        max_iter=20,
        batch_size=_batch_size(survey),
    )


def _for_symbols(config: Config, can_be_online: bool) -> Config:
    """Their labels are mostly in doubt, so each is best chosen by its marginal probability."""
    train = config.train
    if not train.model_fields_set & {"algorithm", *_BATCH_KEYS}:
        online = {"l2": _SYMBOLS_L2, "margin": 0.0, "final_scale": 1.0}
        train = train.by_default(**(online if can_be_online else {"l2": _SYMBOLS_BATCH_L2}))
    decode = config.decode
    return config.but(
        train=train, decode=decode if decode.model_fields_set else decode.but(decoder=BY_MARGINALS)
    )


def is_automatic(config: Config, layout: Layout) -> bool:
    has_own = bool(config.features or config.model.template)
    return layout.format != "crfsuite" and (config.asks_for_automatic or not has_own)


def expanded(config: Config, automatic: list[str]) -> list[FeatureGroup]:
    """The user's groups, with the automatic templates where one asks for them."""
    groups = []
    for group in config.features or [FeatureGroup(templates=[AUTOMATIC])]:
        parts = (automatic if text == AUTOMATIC else [text] for text in group.templates)
        groups.append(group.but(templates=[text for part in parts for text in part]))
    return groups


def with_linear_model(config: Config, data: Prepared, can_be_online: bool) -> Config:
    """The config with the automatic features, and a trainer for them."""
    survey = data.survey
    cells = survey.tokens * len(survey.counts)
    types = len({kind for prefix, kind in map(split_label, survey.counts) if prefix != "O"})
    is_chain = config.model.kind == "crf"
    if is_chain and survey.scheme is None and alphabet_of(data):
        config = _for_symbols(config, can_be_online)
    train = with_trainer(config.train, survey, can_be_online, is_chain)
    is_online = train.algorithm == "adagrad"
    if is_online and config.model.encoder and "dropout" not in config.train.model_fields_set:
        train = train.but(dropout=0.5)  # The components of a vector repeat each other.
    model = config.model.by_default(
        bioes=is_chain
        and config.model.constraints
        and survey.scheme in RECODABLE
        and types <= _MOST_BIOES_TYPES,
        supported=not is_online or cells > _CELLS_WITH_SEEN_PAIRS_ONLY,
        min_count=2 if is_online and cells > _CELLS_WITHOUT_SINGLETONS else 1,
    )
    features = expanded(config, text_templates(config, data))
    return config.but(features=features, model=model, train=train)


def describe_features(config: Config) -> str:
    templates = (text for group in config.features for text in group.templates)
    return f"chose the features: {', '.join(templates)}"


def describe_keys(config: Config, **shown: str) -> str:
    """``shown`` has the keys of each section, with spaces between them."""
    sections = ((getattr(config, name), keys.split()) for name, keys in shown.items())
    pairs = (f"{key} = {getattr(section, key)}" for section, keys in sections for key in keys)
    return f"chose {', '.join(pairs)}"
