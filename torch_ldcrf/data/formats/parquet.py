"""Parquet, as datasets are kept on hubs. Rows count as lines, and answers are JSON Lines."""

import json
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import replace
from typing import Any

from torch_ldcrf.data.formats.excerpt import LABEL_NAMES, Excerpt, Layout, Record, find_name
from torch_ldcrf.data.formats.records import as_dict, read_records
from torch_ldcrf.data.text import Source
from torch_ldcrf.data.unpacking import check_unpacked
from torch_ldcrf.errors import LDCRFError

SUFFIXES = ()
_BATCH_ROWS = 2000


def recognises(source: Source, layout: Layout) -> bool:
    """PAR1 is also a protein, which a column file may start with."""
    return source.suffix == ".parquet" or source.start[:5] == b"PAR1\x15"


def _label_names(schema: Any, wanted: int | str | None) -> list[str] | None:
    """What the ``datasets`` library notes of the label column's numbers."""
    with suppress(AttributeError, KeyError, TypeError, ValueError):
        features = json.loads(schema.metadata[b"huggingface"])["info"]["features"]
        inner = {
            k: v[0] if isinstance(v, list) else v.get("feature", {}) for k, v in features.items()
        }
        named = {key: value["names"] for key, value in inner.items() if "names" in value}
        if wanted not in schema.names:
            usual = find_name(schema.names, LABEL_NAMES)
            wanted = next(reversed(named), None) if usual is None else schema.names[usual]
        return list(map(str, named[wanted]))
    return None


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
        names = _label_names(file.schema_arrow, layout.label_column)
    except (pyarrow.ArrowException, OSError, UnicodeError):
        raise LDCRFError(f"{source.name}: not a Parquet file, or a truncated one") from None
    layout = replace(layout, label_names=layout.label_names or names)
    return read_records(source, _batches(source, file, len(data)), layout)
