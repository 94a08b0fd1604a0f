"""The verbs and their flags."""

import os
from argparse import ArgumentParser, ArgumentTypeError
from collections.abc import Iterable
from contextlib import suppress
from typing import Any

from torch_ldcrf import __version__
from torch_ldcrf.choices import (
    CHECKED,
    DECODERS,
    ENCODER_MODES,
    FORMATS,
    LABELLED_FORMATS,
    LABELLING_TOOLS,
    MODEL_FORMATS,
    NO_NETWORK,
    OFFSETS,
    RECORDING_NETWORKS,
    RECURRENT,
    SCHEMES,
    SEGMENT_FORMATS,
)

_MODEL = "a run's folder, or a model: also CRFsuite's, CRF++'s or Wapiti's"


def _positive(text: str) -> int:
    if not text.isdecimal() or int(text) < 1:
        raise ArgumentTypeError(f"expected a positive whole number, got {text!r}")
    return int(text)


def _share(text: str) -> float:
    with suppress(ValueError):
        if 0 < float(text) <= 1:
            return float(text)
    hint = ". Put the files before this flag." if os.path.exists(text) else ""
    raise ArgumentTypeError(
        f"expected a share above 0 and at most 1, such as 0.25, got {text!r}{hint}"
    )


def _rate(text: str) -> float:
    with suppress(ValueError):
        if 0 < float(text) < float("inf"):
            return float(text)
    raise ArgumentTypeError(f"expected the frames in a second, such as 250, got {text!r}")


def _column(text: str) -> int | str:
    return int(text) if text.removeprefix("-").isdecimal() else text


def _project_names(text: str) -> list[str]:
    names = [name.strip().removeprefix("$") for name in text.split(",")]
    if len(names) != 3 or not all(names):
        raise ArgumentTypeError(f"expected three names, such as label,text,text, got {text!r}")
    return names


def _add_file_flags(parser: ArgumentParser, formats: Iterable[str] = LABELLED_FORMATS) -> None:
    add = parser.add_argument_group("reading files").add_argument
    add(
        "--input-format",
        choices=sorted(formats),
        help="the files' format; default: found from each",
    )
    add("--encoding", metavar="NAME", help="a legacy code page, such as cp1252")
    add(
        "--label-column",
        type=_column,
        metavar="N",
        help="the labels' name, or number from 0; default: the last column",
    )
    add("--sentence-column", metavar="NAME", help="the CSV column of sentences or recordings")
    add("--text-column", metavar="NAME", help="the column or field of whole texts")
    add("--offsets", choices=OFFSETS, help="how spans count characters; default: as the words show")
    add(
        "--frame-rate",
        type=_rate,
        metavar="HZ",
        help="of recordings; default: as their clock shows",
    )
    add("--checked", choices=CHECKED, help="which unchanged or empty texts count as labelled")
    add(
        "--max-unpacked-mb",
        type=_positive,
        metavar="N",
        help="the most that a gzip or Parquet file may unpack to",
    )


def _add_label_flags(parser: ArgumentParser) -> None:
    add = parser.add_argument
    add(
        "--labels",
        action="extend",
        nargs="+",
        metavar="FILE",
        help="files of intervals for the recordings, each matched by its stem or a column",
    )
    add("--background", metavar="LABEL", help="that of the frames which no interval covers")


def _add_project_flag(parser: ArgumentParser) -> None:
    parser.add_argument(
        "--project-names",
        type=_project_names,
        metavar="LABELS,TEXT,FIELD",
        help="for Label Studio: the names of its <Labels> and <Text>, and the field that it "
        "shows; default: those of the training data, or label,text,text",
    )


def _add_group_flag(parser: ArgumentParser) -> None:
    parser.add_argument(
        "--group-column",
        metavar="NAME",
        help="the column of subjects or documents, or none; default: found by its name",
    )


def _add_settings_flags(parser: ArgumentParser) -> None:
    _add_label_flags(parser)
    _add_group_flag(parser)
    add = parser.add_argument
    add("--template", metavar="FILE", help="a CRF++ or Wapiti template file")
    add(
        "--add-template",
        action="append",
        default=[],
        metavar="TEMPLATE",
        help="a template such as word[0]|suffix:6, beside the automatic ones or your own",
    )
    add(
        "--word-list",
        action="append",
        default=[],
        metavar="FILE",
        help="known words or phrases, one to a line, which become features",
    )
    add(
        "--network",
        choices=[RECURRENT, *RECORDING_NETWORKS, NO_NETWORK],
        help="recurrent adds a small network for text; the others are for recordings",
    )
    add("--encoder", metavar="NAME_OR_FOLDER", help="a pretrained encoder, which reads the words")
    add(
        "--encoder-mode",
        choices=list(ENCODER_MODES),
        help="frozen (default) reads words in context; static is faster; finetune is most accurate",
    )
    add("--states", type=int, metavar="N", help="hidden states per label; 1 is the plain CRF")
    add("--l2", type=float, metavar="C", help="adds C times the squared weights to the summed loss")
    add("--max-iter", type=int, metavar="N", help="iterations or epochs at most")
    add("--seed", type=int, metavar="N", help="for shuffling, dropout and noise; default: 0")
    add("--threads", type=int, metavar="N", help="CPU threads; default: one for each free core")
    add("--device", metavar="D", help="cpu (default), cuda or cuda:N")
    add("--set", action="append", default=[], metavar="KEY=VALUE", help="set any config key")


def _add_training_flags(parser: ArgumentParser) -> None:
    add = parser.add_argument
    add("config", nargs="?", metavar="CONFIG.toml", help="settings, which the flags override")
    for split, what in [
        ("train", "labelled data; - is standard input"),
        ("dev", "data to score while training"),
        ("test", "data to score at the end"),
    ]:
        add(f"--{split}", action="extend", nargs="+", metavar="FILE", help=what)
    add(
        "--unlabelled",
        action="extend",
        nargs="+",
        metavar="FILE",
        help="raw text or tokens without labels, to learn from too",
    )
    add("--out", metavar="DIR", help="the run's folder; default: a new one under runs/")
    _add_settings_flags(parser)
    add("--folds", type=_positive, metavar="K", help="score by K-fold cross-validation")
    reuse = parser.add_mutually_exclusive_group().add_argument
    reuse("--resume", action="store_true", help="continue the run in DIR")
    reuse("--overwrite", action="store_true", help="replace the run in DIR")
    _add_file_flags(parser)


def _add_tagging_flags(parser: ArgumentParser) -> None:
    add = parser.add_argument
    add(
        "--tokens",
        choices=["spaces", "model"],
        help="what divides plain text; default: spaces if it is split already",
    )
    add(
        "--threads",
        type=_positive,
        metavar="N",
        help="CPU threads; default: one for each free core",
    )
    add("--device", default="cpu", metavar="D", help="cpu (default), cuda or cuda:N")
    add("--encoder", metavar="FOLDER", help="where the model's encoder is now")
    _add_file_flags(parser, FORMATS)


def _add_decoding_flags(parser: ArgumentParser) -> None:
    add = parser.add_argument
    add("model", metavar="MODEL", help=_MODEL)
    add(
        "files", nargs="*", default=["-"], metavar="FILE", help="the input; default: standard input"
    )
    add(
        "--decoder",
        metavar="NAME",
        help=f"{', '.join(DECODERS)}; default: the model's",
    )
    add("-n", "--nbest", type=_positive, metavar="N", help="the N most probable labellings")
    add(
        "-v",
        "--verbose",
        type=int,
        choices=[0, 1, 2],
        default=0,
        help="probabilities, laid out as by CRF++",
    )
    add(
        "--format",
        choices=["conll", "jsonl", *SEGMENT_FORMATS, *LABELLING_TOOLS],
        help="what to write; default: the format of the input",
    )
    add("--out", metavar="DIR", help="for audacity: the folder for a track of each recording")
    _add_project_flag(parser)
    add("--max-steps", type=_positive, metavar="N", help="the bound of a search")
    add("--alpha", type=float, help="relaxes the stop condition of ldi")
    add("--threshold", type=float, metavar="P", help="the least posterior of a chunk, for span")
    add("--candidates", type=_positive, metavar="N", help="how many labellings mbr reranks")
    add(
        "--constrain",
        action="store_true",
        help="obey the label column: a label, a set A|B, or ? for any",
    )
    _add_tagging_flags(parser)


def _add_audit_flags(parser: ArgumentParser) -> None:
    add = parser.add_argument
    add("train", nargs="+", metavar="FILE", help="labelled data; - is standard input")
    add("--top", type=_positive, default=100, metavar="N", help="how many to list; default: 100")
    add(
        "--format",
        choices=["text", "jsonl", "doccano", "label-studio"],
        help="what to write; default: text",
    )
    _add_project_flag(parser)
    add("--html", metavar="PAGE", help="also write a page that shows them")
    add("--folds", type=_positive, default=4, metavar="K", help="models to train; default: 4")
    add("--config", metavar="CONFIG.toml", help="settings, which the flags override")
    _add_settings_flags(parser)
    _add_file_flags(parser)


def _add_selection_flags(parser: ArgumentParser) -> None:
    add = parser.add_argument
    add("model", metavar="MODEL", help=_MODEL)
    add("files", nargs="+", metavar="POOL", help="raw text or tokens; - is standard input")
    add("--top", type=_positive, default=100, metavar="N", help="how many to list; default: 100")
    add(
        "--format",
        choices=["text", "jsonl", *LABELLING_TOOLS],
        help="what to write; default: text",
    )
    _add_project_flag(parser)
    add(
        "--exclude",
        action="extend",
        nargs="+",
        default=[],
        metavar="FILE",
        help="training data, exports or earlier tasks, whose texts are not offered again",
    )
    add("--whole", action="store_true", help="pick whole texts or records, and not sentences")
    _add_tagging_flags(parser)


def _add_scoring_flags(parser: ArgumentParser) -> None:
    add = parser.add_argument
    add("--gold", metavar="FILE", help="take the gold labels from this file")
    _add_label_flags(parser)
    add(
        "--strict",
        action="store_true",
        help="ill-formed chunks do not count, as in seqeval's strict mode",
    )
    add(
        "--scheme",
        choices=[*SCHEMES, "none"],
        help="the tag scheme; default: guessed; none scores token by token",
    )
    add(
        "--chunk-types",
        type=lambda text: text.split(","),
        metavar="A,B",
        help="score only these types",
    )
    add("--unlabelled", metavar="MARK", help="skip the frames with this gold label; default: -1")
    add("--json", action="store_true", help="print JSON")
    _add_file_flags(parser)


def _add_conversion_flags(parser: ArgumentParser) -> None:
    add = parser.add_argument
    add("model", metavar="MODEL", help=_MODEL)
    add("out", metavar="OUT", help="the file or folder to write")
    add(
        "--format",
        choices=MODEL_FORMATS,
        help="what to write; default: crfsuite if OUT has that suffix, and huggingface for a "
        "fine-tuned model if it has none and is not to be shrunk",
    )
    add(
        "--shrink",
        type=_share,
        nargs="?",
        const=True,
        metavar="SHARE",
        help="keep this share of the features, by default a cautious one. Store their weights, and "
        "a fine-tuned encoder's, as bytes",
    )
    add(
        "--test",
        action="extend",
        nargs="+",
        metavar="FILE",
        help="labelled data on which to score the model before and after",
    )
    add("--encoder", metavar="FOLDER", help="where the model's encoder is now")
    add("--overwrite", action="store_true", help="replace OUT")
    _add_file_flags(parser)


def build_parser() -> ArgumentParser:
    parser = ArgumentParser(prog="ldcrf", description="Train and run latent-dynamic CRF taggers.")
    parser.add_argument("--version", action="version", version=f"torch-ldcrf {__version__}")
    verbs = parser.add_subparsers(dest="command", required=True, metavar="COMMAND")

    def verb(name: str, what: str) -> Any:
        return verbs.add_parser(
            name, help=what, description=what[0].upper() + what[1:] + ".", allow_abbrev=False
        )

    _add_training_flags(
        verb("train", "train a tagger; with no data or settings, on the demo corpus")
    )
    _add_decoding_flags(verb("decode", "label a file"))
    score = verb("eval", "score a file whose last two columns are gold and predicted labels")
    score.add_argument(
        "file", nargs="?", default="-", metavar="FILE", help="the input; default: standard input"
    )
    score.add_argument("--html", metavar="PAGE", help="also write a page that shows the errors")
    _add_scoring_flags(score)
    _add_audit_flags(verb("audit", "list the sentences whose labels are most likely wrong"))
    _add_selection_flags(verb("select", "list the sentences that would teach a model the most"))
    compare = verb("compare", "test whether two outputs for the same data differ")
    compare.add_argument("first", metavar="FILE_A", help="the output of one tagger")
    compare.add_argument("second", metavar="FILE_B", help="the output of another, on the same data")
    _add_group_flag(compare)
    _add_scoring_flags(compare)
    tune = verb("tune", "search for the best settings on dev data or by cross-validation")
    tune.add_argument(
        "--search",
        action="append",
        default=[],
        metavar="KEY=A,B,C",
        help="values to try; default: the run as it is, and a grid for its kind of data",
    )
    tune.add_argument(
        "--trials", type=_positive, metavar="N", help="try N random points of the grid"
    )
    _add_training_flags(tune)
    inspect = verb("inspect", "show what a model has learned")
    add = inspect.add_argument
    add("model", metavar="MODEL", help=_MODEL)
    add("files", nargs="*", metavar="FILE", help="data on which to show the hidden states")
    add("--html", metavar="PAGE", help="write one self-contained page; recordings get a timeline")
    add("--top", type=_positive, metavar="N", help="items per list; default: 8")
    add("--encoder", metavar="FOLDER", help="where the model's encoder is now")
    add("--dump", action="store_true", help="print every weight")
    add("--triggers", action="store_true", help="print every trigger with its gain")
    _add_file_flags(inspect, FORMATS)
    _add_conversion_flags(
        verb("convert", "shrink a model, or write it in our format or another tool's")
    )
    verb("compile", "compile the CPU kernels now, so that later runs start at once")
    check = verb("check", "compare this machine's backends with the reference, and time them")
    check.add_argument(
        "--device", metavar="D", help="the device to check; default: cuda if there is a GPU"
    )
    return parser
