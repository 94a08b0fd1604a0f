"""Label Studio's exports: the full one, and the flat ones, which have a key for each control."""

import re
from collections import Counter
from contextlib import suppress
from datetime import UTC, datetime
from typing import Any, NamedTuple

from torch_ldcrf.data.raw.provenance import LABEL_STUDIO, Provenance, State

Row = dict[str, Any]

LABEL_KEYS = ("labels", "hypertextlabels", "paragraphlabels", "taxonomy")
FLAT_KEYS = ("annotator", "annotation_id", "created_at", "updated_at", "lead_time", "agreement")
CONLL_FILLERS = [["-X-"], ["_"]]  # the columns between word and label, in its export as CoNLL
_ADDRESS = re.compile(r"(/data/(upload|local-files)/|(https?|s3|gs|azure-blob)://)\S+")
# By the key that a region's value has
_MEDIA = {
    "timeserieslabels": "time series",
    "timelinelabels": "videos",
    "sequence": "videos",
    **dict.fromkeys(
        [f"{shape}labels" for shape in ("rectangle", "polygon", "ellipse", "brush", "keypoint")],
        "images",
    ),
}
_ATTRIBUTES = "spans have a choice or a note of their own, which is left out"


class Region(NamedTuple):
    control: str  # the name of the tag that offered the labels
    target: str | None  # the name of the tag that showed the text
    value: Row


class Annotation(NamedTuple):
    provenance: Provenance
    regions: list[Region]


def is_task(row: Row) -> bool:
    """Whether the row is from a full export, or is a task to import."""
    return isinstance(row.get("data"), dict)


def is_flat_export(row: Row | list[str]) -> bool:
    """Whether a row or a header is surely from JSON-MIN, CSV or TSV."""
    return "annotation_id" in row and "annotator" in row


def is_control(value: Any) -> bool:
    """Whether a value in a flat export holds the regions of a control."""
    first = value[0] if isinstance(value, list) and value else None
    if not (isinstance(first, dict) and "start" in first):
        return False
    return any(isinstance(first.get(key), list) for key in LABEL_KEYS)


def is_own(row: Row) -> bool:
    return is_task(row) or is_flat_export(row) or any(map(is_control, row.values()))


def is_address(text: str) -> bool:
    """Whether a task only says where its text is kept."""
    return _ADDRESS.fullmatch(text) is not None


def data_of(row: Row) -> Row:
    """The fields that the user imported."""
    if is_task(row):
        return dict(row["data"])
    # CSV renames a field that has the name of a control.
    fields = {k: v for k, v in row.items() if k not in FLAT_KEYS and not is_control(v)}
    return {key.removeprefix("_data_"): value for key, value in fields.items()}


def _dicts(value: Any) -> list[Row]:
    return [item for item in value if isinstance(item, dict)] if isinstance(value, list) else []


def _passes(task: Row) -> list[Row]:
    return _dicts(task.get("annotations")) or _dicts(task.get("completions"))


def other_medium(row: Row) -> str | None:
    """What the row's regions are in, if that is not text."""
    if is_task(row):
        values = _dicts([r.get("value") for one in _passes(row) for r in _dicts(one.get("result"))])
    else:
        values = [v for control in row.values() for v in _dicts(control)[:1]]
    return next((_MEDIA[key] for value in values for key in value if key in _MEDIA), None)


def _seconds(one: Row) -> float | None:
    when = one.get("updated_at") or one.get("created_at")
    if isinstance(when, int | float):
        return float(when)
    with suppress(TypeError, ValueError):
        time = datetime.fromisoformat(when)  # type: ignore[arg-type]
        return time.replace(tzinfo=time.tzinfo or UTC).timestamp()
    return None


def _provenance(task: Row, one: Row, who: Any, serial: Any) -> Provenance:
    """``one`` is the annotation. Reviews are a part of the paid edition."""
    verdicts = [review.get("accepted") for review in _dicts(one.get("reviews"))][-1:]
    action = str(one.get("last_action"))
    is_rejected = verdicts == [False] or action == "rejected"
    is_skipped = one.get("was_cancelled") or one.get("skipped") or is_rejected
    who = who.get("id", who.get("email")) if isinstance(who, dict) else who
    return Provenance(
        State.SKIPPED if is_skipped else State.WHOLE,
        LABEL_STUDIO,
        None if task.get("id") is None else str(task["id"]),
        None if who in (None, "") else str(who),
        _seconds(one),
        int(serial) if re.fullmatch(r"\d{1,18}", str(serial)) else 0,
        bool(one.get("ground_truth") or verdicts == [True] or action.endswith("accepted")),
    )


def annotations_of(row: Row, wanted: str | None, losses: Counter[str]) -> list[Annotation]:
    """There is at least one. ``wanted`` is a control that the user has named."""
    if is_task(row) and _passes(row):
        return [
            Annotation(
                _provenance(row, one, one.get("completed_by"), one.get("id")),
                _regions(one, wanted, losses),
            )
            for one in _passes(row)
        ]
    provenance = _provenance(row, row, row.get("annotator"), row.get("annotation_id"))
    if is_task(row) or row.get("annotation_id", True) in (None, ""):
        is_export = not is_task(row) or "annotations" in row or "completions" in row
        tool = LABEL_STUDIO if is_export else None
        return [Annotation(provenance._replace(state=State.UNTOUCHED, tool=tool), [])]
    controls = (name for name, value in row.items() if name == wanted or is_control(value))
    regions = [Region(name, None, value) for name in controls for value in _dicts(row[name])]
    tool = LABEL_STUDIO if is_flat_export(row) else None
    return [Annotation(provenance._replace(tool=tool), regions)]


def _regions(annotation: Row, wanted: str | None, losses: Counter[str]) -> list[Region]:
    results = [r for r in _dicts(annotation.get("result")) if isinstance(r.get("value"), dict)]
    labelled_ids = {str(r["id"]) for r in results if "id" in r and "labels" in r["value"]}
    regions = []
    for result in results:
        control = str(result.get("from_name", "label"))
        value = result["value"]
        if "start" not in value:  # It classifies the whole text.
            continue
        has_label = any(key in value for key in LABEL_KEYS)
        describes_another = "labels" not in value and str(result.get("id")) in labelled_ids
        if control != wanted and (describes_another or not has_label):
            losses[_ATTRIBUTES] += 1
            continue
        if "choices" in value:
            value = {"labels": value["choices"], **value}
        target = result.get("to_name")
        regions.append(Region(control, target if isinstance(target, str) else None, value))
    return regions
