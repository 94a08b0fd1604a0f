"""Knows what our own commands wrote, so that none of it is taken for people's labels."""

from typing import Any

from torch_ldcrf.data.files.formats import doccano
from torch_ldcrf.data.raw.provenance import MARK

Row = dict[str, Any]

# What ``decode --format jsonl`` writes beside a text and its ``label``
DECODED = ("tokens", "labels", "log_prob", "proven", "probability", "confidences", "chunks")


def refusal(row: Row) -> str | None:
    """Why a row cannot be labelled data, if it cannot."""
    if {"tokens", "given", "suggested"} <= row.keys():
        return (
            "this is a list of ldcrf audit, whose suggestions are no labels. Correct the files "
            "themselves, or run it with --format label-studio or doccano and train on the export."
        )
    if (
        isinstance(row.get(MARK), str)
        and "label" in row
        and not (doccano.is_export(row) or "annotator" in row)
    ):
        return (
            "these are tasks for doccano, which nobody has corrected yet. "
            "Import them, and train on what doccano exports."
        )
    return None


def own_entities(row: Row) -> list[Row] | None:
    """The ``entities`` that ``decode`` wrote beside ``label``, if the row has them."""
    entities = row.get("entities")
    if not (isinstance(entities, list) and isinstance(row.get("label"), list)):
        return None
    are_ours = all(isinstance(entity, dict) and "confidence" in entity for entity in entities)
    return entities if are_ours and (entities or "confidences" in row) else None


def written_spans(row: Row) -> list[list[Any]] | None:
    """Those that ``decode`` wrote, in code points. doccano keeps only their tokens."""
    if (entities := own_entities(row)) is not None:
        return [[entity.get(key) for key in ("start", "end", "type")] for entity in entities]
    if not (doccano.is_export(row) and {*DECODED} <= row.keys()):
        return None
    edges = [(0, 0)]
    try:
        for token in row["tokens"]:
            start = row["text"].find(token, edges[-1][1])
            # A token that the model spells otherwise, such as -LRB-, is not there.
            edges.append((start, start + len(token)) if start >= 0 else edges[-1])
        return [[edges[c["start"] + 1][0], edges[c["end"]][1], c["type"]] for c in row["chunks"]]
    except (AttributeError, LookupError, TypeError):
        return None


def is_corrected(row: Row) -> bool:
    """Whether ``decode`` wrote the row, and someone has changed its ``label`` since."""
    return own_entities(row) is not None and row["label"] != written_spans(row)
