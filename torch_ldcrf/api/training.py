"""The public function ``train``."""

import os
from collections.abc import Iterable, Sequence
from pathlib import Path

from torch_ldcrf.config import ConfigSource, ConfigValue
from torch_ldcrf.data.corpus import LabelledData, Labels
from torch_ldcrf.data.in_memory.tokens import Token
from torch_ldcrf.engine.warm_up import compile_for_training
from torch_ldcrf.errors import LDCRFError
from torch_ldcrf.storage.destination import Destination
from torch_ldcrf.storage.outputs import Outputs
from torch_ldcrf.tagger import Tagger

Unlabelled = str | os.PathLike[str] | Iterable[str | os.PathLike[str] | Sequence[Token]]


def train(
    X: LabelledData | None = None,
    y: Labels | None = None,
    *,
    dev: LabelledData | tuple[LabelledData, Labels] | None = None,
    test: LabelledData | tuple[LabelledData, Labels] | None = None,
    unlabelled: Unlabelled | None = None,
    config: ConfigSource | None = None,
    out: str | os.PathLike[str] | None = None,
    resume: bool = False,
    overwrite: bool = False,
    verbose: bool = False,
    distributed: bool = False,
    **keys: ConfigValue,
) -> Tagger:
    """Train a tagger, as ``ldcrf train`` does. With no settings, it chooses them from the data.

    Args:
        X: The training data: paths, a corpus from ``read``, a data frame, or pairs of a sentence
            and its labels. With ``y``, it is the sentences or recordings alone. Leave it out if
            the config names files.
        y: The labels of each sentence, one for each token.
        dev: Data to score while training, in a form that ``X`` takes or as a tuple ``(X, y)``.
        test: Data to score at the end, in the same forms.
        unlabelled: Text without labels, to learn from too: paths, or any iterable of raw texts
            or of sentences of tokens. Held-out labels decide whether it is kept.
        config: A config file, or a dict of the same shape.
        out: The run's folder, for the model, checkpoints and TensorBoard's events. Without it,
            nothing is written.
        resume: Continue the run in ``out``. If it has finished, its model is returned.
        overwrite: Replace the run in ``out``. Files that it did not write stay.
        verbose: Show progress on standard error.
        distributed: Share the work with the other processes of ``torchrun``. All must call this.
        **keys: Any key of a config, by its last part, as in ``states=2`` or ``l2=0.1``.
            ``docs/reference/keys.md`` lists them. ``templates`` stands for one group of features.

    Returns:
        The trained tagger. Its ``metrics`` say how the run went.

    Raises:
        LDCRFError: The data or a setting is wrong, ``out`` holds another run, or writing there
            would replace an input or another program's file.
        KeyboardInterrupt: Ctrl-C was pressed. With ``out``, a checkpoint has been saved.

    Examples:
        >>> X = [["Ada", "left", "Oslo"], ["Ivo", "sailed"]]
        >>> y = [["B-PER", "O", "B-LOC"], ["B-PER", "O"]]
        >>> tagger = train(X, y, test=([["Ivo", "left"]], [["B-PER", "O"]]), states=2)
        >>> tagger.metrics["test"]["f1"]
        100.0
    """
    compile_for_training()
    from torch_ldcrf.training.run.inputs import Inputs  # These load meanwhile.
    from torch_ldcrf.training.run.runs import run

    data = {"train": (X, y), "dev": _with_labels(dev), "test": _with_labels(test)}
    inputs = Inputs.of(data, config, {"unlabelled": unlabelled, **keys}, "train")
    if resume and (overwrite or out is None):
        raise LDCRFError("resume needs out, and cannot go with overwrite")
    outputs = Outputs().sparing(
        [os.fspath(config)] if isinstance(config, str | os.PathLike) else []
    )
    destination = None if out is None else Destination(Path(out), resume, overwrite, outputs)
    engine, metrics = run(inputs, destination, verbose, distributed)
    return Tagger(engine, metrics)


def _with_labels(data: object) -> tuple[object, object]:
    """A tuple of two is ``X`` and ``y``, unless it holds paths."""
    if isinstance(data, tuple) and len(data) == 2 and not isinstance(data[1], str | os.PathLike):
        return data[0], data[1]
    return data, None
