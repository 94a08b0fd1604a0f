"""doccano's exports. They say neither who labelled a text, nor whether anybody did."""

import json
import zlib
from collections.abc import Iterable, Sequence
from typing import Any

from torch_ldcrf.data.raw.provenance import DOCCANO, MARK, Provenance, State

Row = dict[str, Any]

# It exports every imported field, and one of these would take the place of its own.
RESERVED = ("text", "data", "label", "entities", "relations", "Comments", "filename", "upload_name")


def is_export(row: Row) -> bool:
    return "Comments" in row


def checksum(spans: Iterable[Sequence[Any]]) -> str:
    """Of the spans that we give a task, to see in the export whether anybody changed them."""
    listed = sorted(json.dumps(list(span)) for span in spans)
    return f"labels {zlib.crc32(''.join(listed).encode()):08x}"


def provenance(row: Row, spans: Sequence[Sequence[Any]], written: list[Any] | None) -> Provenance:
    """``written`` are the spans of ``decode --format jsonl``, if the task came from that."""
    is_unchanged = checksum(spans) == row.get(MARK, checksum(written or ()))
    return Provenance(State.UNCHANGED if is_unchanged else State.WHOLE, DOCCANO)
