"""Knows what our own commands wrote, so that none of it is taken for people's labels."""

from collections.abc import Sequence
from typing import Any

from torch_ldcrf.data.files.formats import doccano
from torch_ldcrf.data.raw.provenance import MARK

Row = dict[str, Any]

# What ``decode --format jsonl`` writes beside a text and its ``label``
DECODED = ("tokens", "labels", "log_prob", "proven", "probability", "confidences", "chunks")


def is_decoded(row: Row) -> bool:
    """Whether it is a line of ``--format jsonl`` that has been through no tool."""
    is_exported = doccano.is_export(row) or "annotator" in row or "answer" in row
    return {"labels", "log_prob", "proven"} <= row.keys() and not is_exported


def refusal(rows: Sequence[Row], checked: str | None) -> str | None:
    """Why a file that begins with these rows cannot be labelled data, if it cannot."""
    row = rows[0]
    if is_decoded(row) and checked != "all" and not any(map(is_corrected, rows)):
        return (
            "these are a model's own labels, as ldcrf decode or select wrote them. "
            "If somebody has checked them, or you mean to train on them, pass --checked all."
        )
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
