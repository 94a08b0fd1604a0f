"""The public function ``read``. It imports neither torch nor numba, which take seconds."""

from torch_ldcrf.config import ConfigValue, DataConfig
from torch_ldcrf.data.corpus import Corpus, Paths, paths_in
from torch_ldcrf.data.files.reading import LabelledFiles
from torch_ldcrf.data.label_files.partners import refuse_unused
from torch_ldcrf.errors import LDCRFError, suggest
from torch_ldcrf.storage.config_files import as_in_toml, files_of, validated

_FILE_KEYS = [
    key for key in DataConfig.model_fields if not key.startswith(("train", "dev", "test"))
]


def read(files: Paths, **keys: ConfigValue) -> Corpus:
    """Read labelled files, in any format that the command takes.

    Args:
        files: A path, or a list of paths. With the key ``corpus``, they are that corpus's files.
        **keys: The keys of a config's ``[data]`` that describe files: ``corpus``, ``format``,
            ``encoding``, ``columns``, ``label_column``, ``sentence_column``, ``group_column``,
            ``text_column``, ``offsets``, ``checked``, ``weight_column``, ``label_names``,
            ``labels``, ``frame_rate``, ``background``, ``max_unpacked_mb``, ``scheme``,
            ``chunk_types``, ``unknown_label``, ``label_separator`` and ``labels_differ_by_case``.
            ``docs/reference/keys.md`` explains each.

    Returns:
        A sequence of pairs, each a sentence and its labels. It also has the attributes
        ``sentences``, ``labels`` and ``columns``.

    Raises:
        LDCRFError: A key is unknown, or a file cannot be read. The message names file and line.

    Examples:
        >>> corpus = read("train.txt", corpus="demo")
        >>> sentence, labels = corpus[0]
        >>> corpus.columns, len(sentence) == len(labels)
        (['word', 'c1'], True)
    """
    for key in keys:
        if key not in _FILE_KEYS:
            raise LDCRFError(f"read: unknown key {key!r}. {suggest(key, _FILE_KEYS)}")
    if not (paths := paths_in(files)):
        raise LDCRFError(f"read: expected a path or a list of paths, got {type(files).__name__}")
    data = validated({"data": as_in_toml(keys) | {"train": paths}}, "read").data
    described = data.model_dump(exclude_unset=True, exclude={"corpus", "train"})
    found = LabelledFiles(files_of(data, "train"), data.layout())
    refuse_unused([found.label_files])
    return Corpus(found, described)
