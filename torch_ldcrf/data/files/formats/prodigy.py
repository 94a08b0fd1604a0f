"""Prodigy's exports, which hold every answer that was ever given: corrections, yes and no."""

from typing import Any

from torch_ldcrf.data.raw.provenance import MARK, PRODIGY, Provenance, State

Row = dict[str, Any]

_YES_OR_NO_VIEWS = ("ner", "spans")
_VIEWS_OF_WHOLE_TEXTS = ("classification", "choice", "text", "text_input", "diff", "compare")


def _spans(row: Row) -> list[Row]:
    spans = row.get("spans")
    return [span for span in spans if isinstance(span, dict)] if isinstance(spans, list) else []


def is_own(row: Row) -> bool:
    """Whether the row is an answer, or a task that we wrote."""
    is_ours = isinstance(row.get("meta"), dict) and MARK in row["meta"]
    has_answer = any(
        own.get("answer") in ("accept", "reject", "ignore") for own in [row, *_spans(row)]
    )
    return has_answer or is_ours


def _view(row: Row) -> Any:
    return row.get("view_id") or row.get("_view_id")  # A review has the first.


def _is_yes_or_no(row: Row) -> bool:
    """Old versions name no view, but give the one span of such a question a score."""
    spans = _spans(row)
    if view := _view(row):
        return bool(spans) and view in _YES_OR_NO_VIEWS
    return any("answer" in span for span in spans) or (len(spans) == 1 and "score" in spans[0])


def is_denied(row: Row, span: Any) -> bool:
    own = span if isinstance(span, dict) and "answer" in span else row
    return bool(own.get("answer", "accept") != "accept")


def provenance(row: Row) -> Provenance:
    answer = row.get("answer")
    if answer is None and not any("answer" in span for span in _spans(row)):
        return Provenance(State.UNTOUCHED)
    if _view(row) in _VIEWS_OF_WHOLE_TEXTS:  # Nobody was asked about its spans.
        state = State.UNTOUCHED
    elif answer != "ignore" and _is_yes_or_no(row):
        state = State.PARTIAL
    else:
        state = State.WHOLE if answer == "accept" else State.SKIPPED
    who, when = row.get("_annotator_id") or row.get("_session_id"), row.get("_timestamp")
    return Provenance(
        state,
        PRODIGY,
        str(row["_input_hash"]) if "_input_hash" in row else None,
        None if who is None else str(who),
        when if isinstance(when, int | float) else None,
        is_reviewed=row.get("_view_id") == "review",
    )
