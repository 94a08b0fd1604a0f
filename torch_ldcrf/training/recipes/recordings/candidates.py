"""The models that recordings can get, each as the config that trains it."""

import logging

from torch_ldcrf.choices import CENTRED, NETWORKS, NO_NETWORK, READINGS, STEPS
from torch_ldcrf.config import Config
from torch_ldcrf.data.layout import Layout
from torch_ldcrf.data.survey import Survey
from torch_ldcrf.errors import LDCRFError
from torch_ldcrf.training.recipes.automatic import expanded, is_automatic

_FEWEST_FRAMES = 500  # With fewer, what could be held out would tell nothing.
# A user who sets any other key of [train] has the linear model's trainer in mind.
_KEYS_OF_ANY_TRAINER = {
    *("max_iter", "patience", "eval_every", "switch_cost", "final_scale", "init_scale"),
    *("seed", "threads", "device", "cache_dir", "checkpoints"),
}
_STEPS = (2, 4, 8, 32)  # Coarse steps are learned from many frames, and fine ones catch the rest.
_STEPS_L2 = 0.01  # A threshold needs large weights.
_LINEAR_PIECE = 1 << 14  # frames. So few cuts change nothing, and the batches stay small.
_STEPS_PER_PIECE = 8  # of the network's coarsest level, so that most frames have their context
_EPOCHS = 20
_SHORTEST_PIECE = 256
_BATCHES_IN_DATA = 16
_BATCH_FRAMES = (2048, 8192)  # Smaller batches are mostly overhead, and larger ones learn slowly.
_OTHER_INPUTS = ([STEPS], [CENTRED, STEPS])  # after readings, from the simplest on
_SHORTEST_RUN = 2  # frames, on average. Where each frame has its own label, it is no signal.
log = logging.getLogger(__name__)


def _beside_the_channels(layout: Layout) -> list[str]:
    """The templates for the columns of ids."""
    return ["bias", *(f"{(layout.columns or ())[index]}[0]" for index in layout.ids)]


def with_network(config: Config, layout: Layout, survey: Survey) -> Config:
    """Fill in the channels, features and trainer of a config that names a network."""
    names = list(layout.columns or ())
    model = config.model
    if model.channels is None and not layout.is_of_recordings:
        raise LDCRFError(
            f"the network {model.network!r} is for recordings, and this data is not mostly "
            "numbers. If some columns are, name them in model.channels."
        )
    if config.stages or config.triggers or model.kind == "maxent":
        raise LDCRFError("stages, triggers and kind = maxent cannot go with a network")
    if layout.is_of_recordings:
        model = model.by_default(channels=[names[index] for index in layout.channels])

    import torch

    with torch.device("meta"):
        step = NETWORKS[model.network or ""].for_data(1, 1, survey.run_length, 1).step
    piece = config.train.piece_length or max(_STEPS_PER_PIECE * step, _SHORTEST_PIECE)
    fewest, most = _BATCH_FRAMES
    frames = min(max(survey.tokens / _BATCHES_IN_DATA, fewest), most)
    pieces = round(frames / min(piece, survey.tokens / survey.sentences))
    epochs = _EPOCHS
    if pieces <= 1 and frames == most:  # Two cores need two pieces, and half the updates then do.
        pieces, epochs = 2, _EPOCHS // 2
    sizes = {"piece_length": piece, "batch_size": max(pieces, 1)}
    train = config.train.by_default(algorithm="adamw", max_iter=epochs, tolerance=0.0, **sizes)
    if train.algorithm != "adamw":
        raise LDCRFError(f"a network is trained by adamw, but train.algorithm is {train.algorithm}")
    features = config.features
    if is_automatic(config, layout):
        features = expanded(config, _beside_the_channels(layout))
    return config.but(model=model, features=features, train=train)


def _with_ranges(given: Config, layout: Layout) -> Config:
    names = list(layout.columns or ())
    steps = [f"{names[i]}[0]|steps:{count}" for i in layout.channels for count in _STEPS]
    features = expanded(given, [*_beside_the_channels(layout), *steps])
    return given.but(features=features, train=given.train.by_default(l2=_STEPS_L2, max_iter=100))


def leaves_model_open(given: Config, layout: Layout, survey: Survey) -> bool:
    """Whether these are recordings for which trials should choose."""
    is_open = layout.is_of_recordings and given.model.network != NO_NETWORK
    if not is_open or not is_automatic(given, layout):
        return False
    has_own_start = given.triggers or given.train.init_from or given.stages
    if has_own_start or given.model.kind != "crf" or given.model.order > 1 or given.model.encoder:
        return False
    keys = given.train.model_fields_set - _KEYS_OF_ANY_TRAINER
    if keys and not given.model.has_network:
        log.info(f"train.{min(keys)} is set, so the model is linear. model.network adds a network.")
        return False
    return survey.tokens >= _FEWEST_FRAMES


def leaves_inputs_open(given: Config, survey: Survey) -> bool:
    return given.model.inputs is None and survey.run_length >= _SHORTEST_RUN


def name_of(config: Config) -> str:
    """Of a candidate with a network."""
    return f"{config.model.network} on {' and '.join(config.model.inputs or [READINGS])}"


def _with_each_input(config: Config, survey: Survey) -> dict[str, Config]:
    others = _OTHER_INPUTS if leaves_inputs_open(config, survey) else ()
    configs = [config, *(config.but_in("model", inputs=kinds) for kinds in others)]
    return {name_of(own): own for own in configs}


def candidates(given: Config, filled: Config, layout: Layout, survey: Survey) -> dict[str, Config]:
    """By name, from the simplest on. ``filled`` is what ``given`` becomes without trials."""
    if given.model.network is not None:
        return _with_each_input(filled, survey)
    found = {"linear": filled, "ranges": _with_ranges(given, layout)}
    for name, config in found.items():
        # A piece must not begin inside a chunk.
        pieces = {"piece_length": _LINEAR_PIECE} if survey.scheme is None else {}
        model = config.model.but(network=NO_NETWORK)
        found[name] = config.but(model=model, train=config.train.by_default(**pieces))
    local, convolutions = (
        with_network(given.but_in("model", network=name), layout, survey)
        for name in ("local", "convolutions")
    )
    return found | {name_of(local): local} | _with_each_input(convolutions, survey)
