"""A fine-tuned tagger as a folder of ``LDCRFForTokenClassification``, and back."""

import json
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

import numpy as np
import torch
from safetensors import safe_open
from safetensors.numpy import save_file

from torch_ldcrf.data.files.formats.excerpt import usual_names
from torch_ldcrf.data.labels.labels import LabelSet
from torch_ldcrf.data.layout import Layout
from torch_ldcrf.data.raw.splitter import Splitter
from torch_ldcrf.data.sentences import Column, Sentences
from torch_ldcrf.engine.engine import Engine
from torch_ldcrf.errors import LDCRFError
from torch_ldcrf.features.encoders import pretrained
from torch_ldcrf.features.encoders.folders import (
    CONFIG,
    FORMAT_VERSION,
    MODEL_TYPE,
    WEIGHTS,
    check_version,
    is_own_folder,
)
from torch_ldcrf.features.encoders.piece_inputs import PieceInputs
from torch_ldcrf.features.encoders.windows import Frame
from torch_ldcrf.features.extractor import Extractor
from torch_ldcrf.lattice.graph import StateGraph
from torch_ldcrf.nn.head.head_arguments import label_names, read_constraints, state_counts
from torch_ldcrf.nn.networks.transformer import Transformer
from torch_ldcrf.nn.words.word_starts import WordStarts
from torch_ldcrf.ragged import Array
from torch_ldcrf.sparse.design import ENCODER, Design, Routes, Weights, transition_wiring
from torch_ldcrf.sparse.scorer import Scorer
from torch_ldcrf.storage.files import Arrays, replacing, write_bytes, write_text
from torch_ldcrf.storage.outputs import FileKind, Outputs
from torch_ldcrf.storage.own_folder import FolderKind, OwnFolder

# The folder's name for each array of the network's last layer.
_OUTPUT_NAMES = {
    "output.weight": "classifier.weight",
    "output.bias": "classifier.bias",
    "output.start": "head.start_transitions",
    "output.end": "head.end_transitions",
}
_TRANSITIONS = "head.transitions"
_WORDS = "words."
_FILES = (CONFIG, WEIGHTS, "tokenizer.json", "tokenizer_config.json")
_OWN_CONFIG = FileKind("our class's config", lambda path: is_own_folder(path.parent))
# Those of a folder from ``save_pretrained`` are of the same kind, and may be replaced too.
_FOLDER = FolderKind(
    "model",
    {**dict.fromkeys(_FILES), CONFIG: _OWN_CONFIG},
    lambda path: _FILES if is_own_folder(path) else (),
)


def _graph(names: list[str], states: Any, constraints: Any) -> tuple[StateGraph, str | None]:
    """The one that the class builds from these keys of its config, and the labels' scheme."""
    chunking, rules = read_constraints(names, len(names), constraints, None, None)
    graph = StateGraph.build(state_counts(states, len(names)), rules)
    return graph, None if chunking is None else chunking.name


# Writing


def _constraints(engine: Engine) -> str | None:
    graph = engine.design.graph
    for constraints in ("auto", engine.labels.scheme, None):
        try:
            built, _ = _graph(engine.labels.inner, graph.states_per_label, constraints)
        except LDCRFError:  # The head does not know that scheme.
            continue
        if built.key == graph.key:
            return constraints
    raise LDCRFError("the format huggingface cannot hold this model's rules for its labels")


def _refuse_what_is_lost(engine: Engine) -> None:
    design = engine.design
    scores_edges = any(design.table_wiring(scope).on_edges for scope in design.tables)
    lacking = {
        "sparse features": scores_edges or engine.extractor.has_sparse_features,
        "order = 2": design.graph.order > 1,
        f"kind = {design.kind}": design.kind != "crf",
        "bioes = true": engine.labels.recoded,
    }
    for name in filter(lacking.get, lacking):
        raise LDCRFError(f"the format huggingface cannot hold {name}. Train the model without.")


def _constant_scores(engine: Engine, weights: Weights) -> Array:
    """``[states]``: what the feature ``bias`` gives every token."""
    word = Sentences([Column.of(["a"])], np.arange(2))
    features = engine.extractor.extract_sparse(word)
    return Scorer(weights).lattice(features, word.offsets).arrays.emissions[0]


def _folder_arrays(engine: Engine, inputs: PieceInputs) -> Arrays:
    weights = engine.weights()
    assert weights.network is not None
    arrays = {
        _OUTPUT_NAMES.get(name) or "model." + name.removeprefix(ENCODER): array
        for name, array in weights.network.arrays.items()
    }
    arrays["classifier.bias"] = arrays["classifier.bias"] + _constant_scores(engine, weights)
    graph = engine.design.graph
    arrays[_TRANSITIONS] = np.zeros((graph.num_hidden, graph.num_hidden), np.float32)
    edge_scores = Routes.of(engine.design).edge_scores(weights.transitions())
    arrays[_TRANSITIONS][*graph.edge_hidden.T] = edge_scores
    return arrays | {_WORDS + name: array for name, array in inputs.word_starts.items()}


def _folder_config(engine: Engine, inputs: PieceInputs) -> dict[str, Any]:
    network = engine.module.network
    assert network is not None
    names = engine.labels.user_names
    return {
        "model_type": MODEL_TYPE,
        "architectures": ["LDCRFForTokenClassification"],
        "ldcrf_version": FORMAT_VERSION,
        "dtype": "float32",
        "text_config": network.sizes["encoder"],
        "id2label": dict(enumerate(names)),
        "label2id": {name: number for number, name in enumerate(names)},
        "states_per_label": list(engine.design.graph.states_per_label),
        "constraints": _constraints(engine),
        "known_pieces": len(inputs.word_starts["kinds"]) - 1,
        "window": Frame.of_network(network.sizes).limit,
        "decoding": engine.about["settings"]["decode"],
    }


def _with_a_space_before_words(node: Any) -> Any:
    """Training put one before every word, also the first, so the tokenizer must too."""
    if isinstance(node, dict):
        own = {key: _with_a_space_before_words(value) for key, value in node.items()}
        return own | {"add_prefix_space": True} if "add_prefix_space" in own else own
    return list(map(_with_a_space_before_words, node)) if isinstance(node, list) else node


def _tokenizer_files(inputs: PieceInputs) -> dict[str, bytes]:
    from tokenizers import Tokenizer
    from transformers import PreTrainedTokenizerFast

    parts = json.loads(inputs.pieces.description) | {"truncation": None, "padding": None}
    for step in ("pre_tokenizer", "post_processor"):
        parts[step] = _with_a_space_before_words(parts.get(step))
    backend = Tokenizer.from_str(json.dumps(parts))
    keys = {"tokenizer_object": backend, "add_prefix_space": True, **inputs.special_tokens}
    with TemporaryDirectory() as folder:
        PreTrainedTokenizerFast(**keys).save_pretrained(folder)
        return {file.name: file.read_bytes() for file in Path(folder).iterdir()}


def write_folder(path: Path, engine: Engine, outputs: Outputs) -> None:
    """A folder that exists must be empty or of this format. Its other files stay."""
    inputs = engine.extractor.network_input
    if not isinstance(inputs, PieceInputs):
        raise LDCRFError("the format huggingface is for models with a fine-tuned encoder")
    _refuse_what_is_lost(engine)
    config = _folder_config(engine, inputs)
    folder = OwnFolder(path, _FOLDER, outputs)
    if path.exists() and any(path.iterdir()) and not folder.is_known:
        raise LDCRFError(f"{path}: this holds something else. Name a new or an empty folder.")
    folder.check()
    try:
        write_text(folder.stage(CONFIG), json.dumps(config, indent=2) + "\n")
        with replacing(folder.stage(WEIGHTS)) as partial:
            save_file(_folder_arrays(engine, inputs), partial, {"format": "pt"})
        for name, data in _tokenizer_files(inputs).items():
            write_bytes(folder.stage(name), data)
    except LDCRFError:
        folder.remove(folder.staged)
        raise
    folder.publish(WEIGHTS)


# Reading


def _transition_weights(graph: StateGraph, matrix: Array) -> Weights:
    """A pair of labels that have one state each has a weight as labels, and others as states."""
    left = matrix[*graph.edge_hidden.T]
    segments = {}
    for scope in ("state_pair", "label_pair"):
        wiring = transition_wiring(graph, scope)
        is_scored = wiring.column >= 0
        values = np.zeros(len(wiring.tuples), np.float32)
        values[wiring.column[is_scored]] = left[is_scored]
        left = np.where(is_scored, 0, left)
        if len(values):
            segments[scope] = values
    design = Design(graph, 0, {}, {s: np.arange(len(v)) for s, v in segments.items()}, frozenset())
    return Weights(design, {name: segments[name.split(".")[1]] for name in design.sizes()})


def read_folder(path: Path) -> Engine:
    """Raises ``KeyError``, ``ValueError`` or the like if the folder is damaged."""
    config = json.loads((path / CONFIG).read_text("utf-8"))
    check_version(config["ldcrf_version"])
    names = label_names({int(k): name for k, name in config.get("id2label", {}).items()} or None)
    names = names or ["LABEL_0", "LABEL_1"]  # transformers does not write its default.
    graph, scheme = _graph(names, config["states_per_label"], config["constraints"])
    encoder = pretrained.load(str(path))
    if encoder.has_decoder:
        raise LDCRFError(
            "its encoder is half of a model with a decoder, which a tagger cannot hold"
        )
    with safe_open(path / WEIGHTS, "pt") as file:
        own = {key: file.get_tensor(key) for key in file.keys() if not key.startswith("model.")}  # noqa: SIM118

    with torch.random.fork_rng([]):
        frame = encoder.frame
        network = Transformer(encoder.network, graph.num_hidden, frame).stored()
    for name, in_folder in _OUTPUT_NAMES.items():
        network.arrays[name][...] = own[in_folder].float().numpy()
    weights = _transition_weights(graph, own[_TRANSITIONS].float().numpy())

    words = {key.removeprefix(_WORDS): own[key].numpy() for key in own if key.startswith(_WORDS)}
    word_starts = WordStarts.of_arrays(words).as_arrays()
    special_tokens = pretrained.special_tokens(encoder.tokenizer)
    inputs = PieceInputs(encoder.identity, encoder.pieces, special_tokens, word_starts)
    layout = Layout("columns", None, usual_names(1), splitter=Splitter(), takes_first=True)
    decode = {"decoder": "exact"} | (config.get("decoding") or {})
    about = {"settings": {"data": {}, "decode": decode}, "triggers": []}
    labels = LabelSet(names, scheme, repaired=False)
    extractor = Extractor([], network_input=inputs)
    return Engine(extractor, weights._replace(network=network), labels, layout, about)
