"""Parquet, as datasets are kept on hubs. Rows count as lines, and answers are JSON Lines."""

import json
from collections.abc import Iterator
from contextlib import suppress
from typing import Any

from torch_ldcrf.data.files.formats.excerpt import Excerpt, Layout, Record
from torch_ldcrf.data.files.formats.records import ClassNames, as_dict, read_records
from torch_ldcrf.data.files.text import Source
from torch_ldcrf.data.files.unpacking import check_unpacked
from torch_ldcrf.errors import LDCRFError

SUFFIXES = ()
_BATCH_ROWS = 2000  # sentences; about one block of tokens


def recognises(source: Source, layout: Layout) -> bool:
    """PAR1 is also a protein, which a column file may start with."""
    return source.suffix == ".parquet" or source.start[:5] == b"PAR1\x15"


def _names_in(feature: Any) -> list[str] | None:
    """The classes of a list of labels, or of the labels in a list of spans."""
    if isinstance(feature, dict) and isinstance(feature.get("names"), list):
        return list(map(str, feature["names"]))
    inner = feature.values() if isinstance(feature, dict) else feature
    nested = (part for part in inner if isinstance(part, dict | list))
    return next(filter(None, map(_names_in, nested)), None)


def _class_names(schema: Any) -> ClassNames:
    """What the ``datasets`` library notes of each column's numbers."""
    with suppress(AttributeError, KeyError, TypeError, ValueError, RecursionError):
        features = json.loads(schema.metadata[b"huggingface"])["info"]["features"]
        return {key: names for key, value in features.items() if (names := _names_in(value))}
    return {}


def _batches(source: Source, file: Any, packed: int) -> Iterator[list[Record]]:
    import pyarrow

    groups = map(file.metadata.row_group, range(file.num_row_groups))
    chunks = [group.column(i) for group in groups for i in range(group.num_columns)]
    # Runs and dictionaries make values smaller than a byte, so the sizes alone would not tell.
    claimed = sum(max(chunk.total_uncompressed_size, chunk.num_values) for chunk in chunks)
    check_unpacked(source.name, claimed, packed, source.max_unpacked_mb)
    done = size = 0
    try:
        for batch in file.iter_batches(_BATCH_ROWS, use_threads=False):
            size += batch.nbytes
            check_unpacked(source.name, size, packed, source.max_unpacked_mb)
            rows = enumerate(batch.to_pylist(), done + 1)
            yield [Record(number, as_dict(row) or {}) for number, row in rows]
            done += len(batch)
    except (pyarrow.ArrowException, OSError, UnicodeError, OverflowError) as error:
        raise source.error(done + 1, f"the Parquet data is damaged ({error})") from None


def read(source: Source, layout: Layout) -> Iterator[Excerpt]:
    try:
        import pyarrow
        from pyarrow.parquet import ParquetFile
    except ImportError:
        raise LDCRFError(f"{source.name}: Parquet needs pyarrow: pip install pyarrow") from None
    data = source.data()
    try:
        file = ParquetFile(pyarrow.BufferReader(data))
        classes = _class_names(file.schema_arrow)
    except (pyarrow.ArrowException, OSError, UnicodeError):
        raise LDCRFError(f"{source.name}: not a Parquet file, or a truncated one") from None
    return read_records(source, _batches(source, file, len(data)), layout, classes=classes)
