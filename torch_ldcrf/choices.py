"""What a user can choose by name. A new choice is one file, and one line here.

The config, the command's flags and the tests all read these. Nothing is imported until it is
chosen, so ``ldcrf --help`` stays quick.
"""

from collections.abc import Iterator, Mapping
from functools import cache
from pkgutil import resolve_name
from typing import Any

from torch_ldcrf.errors import LDCRFError, suggest

_resolved = cache(resolve_name)


class Choices(Mapping[str, Any]):
    """Each name stands for ``module`` or ``module:attribute`` in one package."""

    def __init__(self, kind: str, package: str, **locations: str) -> None:
        self._kind = kind
        self._package = package
        self._targets = locations

    def __iter__(self) -> Iterator[str]:
        return iter(self._targets)

    def __len__(self) -> int:
        return len(self._targets)

    def __contains__(self, name: object) -> bool:
        return name in self._targets

    def __getitem__(self, name: str) -> Any:
        if not isinstance(name, str) or name not in self._targets:
            raise LDCRFError(f"unknown {self._kind} {name!r}. {suggest(str(name), self)}")
        module, _, attribute = self._targets[name].partition(":")
        return _resolved(f"torch_ldcrf.{self._package}.{module}:{attribute}")


# These warn when they stop at their bound without a proof.
SEARCHES = {
    "exact": "exact:most_probable",
    "blp": "hidden_paths:best_label_path",
    "ldi": "hidden_paths:latent_dynamic_inference",
}
DECODERS = Choices(
    "decoder",
    "decoding",
    **SEARCHES,
    bhp="viterbi:best_hidden_path",
    bmp="viterbi:best_marginal_path",
    mbr="mbr:minimum_bayes_risk",
    ldi_mbr="mbr:reranked_ldi",
    span="span:best_chunks",
)

SEGMENTED = "segmented"  # A model of this format is a word segmenter.
INLINE = "inline"
# A file is offered to the formats in this order, first to those that claim its suffix.
LABELLED_FORMATS = {
    "brat": "brat",
    "parquet": "parquet",
    "npy": "npy",
    "json": "json_array",
    "jsonl": "jsonl",
    SEGMENTED: "segmented",
    INLINE: "inline",
    "parallel": "parallel",
    "conllu": "conllu",
    "ontonotes": "ontonotes",
    "csv_lists": "listed_cells",
    "csv": "delimited",
    "slashes": "slashes",
    "crfsuite": "crfsuite",
    "columns": "columns",
}
FORMATS = Choices("format", "data.files.formats", **LABELLED_FORMATS, text="plain")

# The ways in which tools count the characters of a text
OFFSETS = (
    *("code-points", "utf-16", "code-points-lf", "utf-16-lf", "graphemes"),
    *("code-points-nfc", "utf-16-nfc", "utf-8"),
)

SEGMENT_FORMATS = ("segments", "audacity")
LABELLING_TOOLS = ("doccano", "label-studio", "prodigy")
CHECKED = ("all", "changed")  # which texts of an export count, where its tool does not say
FOREIGN_MODELS = Choices("tool", "interchange", crfsuite="crfsuite", crfpp="crfpp", wapiti="wapiti")
MODEL_FORMATS = ("ldcrf", "crfsuite", "huggingface")  # that can be written

OPTIMISERS = Choices(
    "algorithm",
    "training.optimisers",
    lbfgs="lbfgs:TorchLBFGS",
    lean_lbfgs="lean_lbfgs:LeanLBFGS",
    cg="conjugate_gradient:PlainCG",
    preconditioned_cg="conjugate_gradient:PreconditionedCG",
    mixed_cg="conjugate_gradient:MixedCG",
    gis="iterative_scaling:IterativeScaling",
    sgd="stochastic_gradient:SGD",
    adagrad="stochastic_gradient:AdaGrad",
    adam="stochastic_gradient:Adam",
    adamw="adamw:AdamW",
    perceptron="perceptron:Perceptron",
    passive_aggressive="perceptron:PassiveAggressive",
)

# A run takes the first that suits it.
RECIPES = Choices(
    "recipe",
    "training.recipes",
    taught="text.taught:Taught",
    fine_tuning="fine_tuning:FineTuning",
    recurrent="text.recurrent:WithNetwork",
    recordings="recordings.recipe:Recordings",
    text="text.recipe:Text",
    given="given:Given",
)

RECORDING_NETWORKS = {"local": "convolutions:Local", "convolutions": "convolutions:Convolutions"}
RECURRENT = "recurrent"  # the network for text
NETWORKS = Choices(
    "network",
    "nn.networks",
    **RECORDING_NETWORKS,
    recurrent="recurrent:Recurrent",
    transformer="transformer:Transformer",
)
NO_NETWORK = "none"
NETWORK_INPUTS = READINGS, CENTRED, STEPS = "readings", "centred", "steps"

WORD_VECTORS = Choices(
    "encoder mode",
    "features.encoders",
    static="static:StaticVectors",
    frozen="frozen:FrozenVectors",
)
FINE_TUNING = "finetune"  # The encoder is then the model's network.
ENCODER_MODES = (*WORD_VECTORS, FINE_TUNING)

BACKENDS = Choices(
    "LDCRF_BACKEND",
    "lattice.backends",
    reference="reference",
    cpu="cpu",
    relay="relay",
    cuda="cuda",
)

# The prefixes of a chunk's first, inner and last token, and of a chunk of one token.
SCHEMES = {
    "BIO": "BIIB",
    "IOB1": "IIII",
    "BIOES": "BIES",
    "BILOU": "BILU",
    "BMES": "BMES",
    "IO": "IIII",  # written as the bare type
    "GROBID": "BIIB",  # written as I-<type> and <type>
}
