"""The suspects of an audit, as tasks for a labelling tool."""

from collections.abc import Sequence

from torch_ldcrf.cli.labelling_tools import Task, Tool
from torch_ldcrf.data.raw.passages import UNLABELLED, Span
from torch_ldcrf.data.raw.provenance import DOCCANO
from torch_ldcrf.data.raw.spans import Entity
from torch_ldcrf.review.doubted_texts import Doubted

_MOST_CHANGES = 10  # in a task's note


def _entities(text: str, spans: Sequence[Span]) -> list[Entity]:
    return [Entity(a, b, kind, text[a:b], 1.0) for a, b, kind in spans if kind != UNLABELLED]


def _note(doubted: Doubted) -> str:
    text, given, suggested = doubted.text, {*doubted.given}, {*doubted.suggested}
    sides = {
        "disputed": {*doubted.provenance.disputed},
        "given": given - suggested,
        "suggested": suggested - given,
    }
    listed = {
        side: ", ".join(
            f"{e.text} ({e.type})" for e in _entities(text, sorted(spans)[:_MOST_CHANGES])
        )
        for side, spans in sides.items()
    }
    return "; ".join(f"{side}: {spans}" for side, spans in listed.items() if spans)


def tasks_for(tool: Tool, records: Sequence[Sequence[Doubted]]) -> list[Task]:
    """A record comes with all its texts, since the export will answer for all of them.

    doccano does not say whether anybody looked at a task. It therefore gets the given labels, and
    the suggestion only in the note.
    """
    tasks = []
    main_field = tool.controls[0].field
    labelled = {control.field for control in tool.controls}
    for texts in records:
        if tool.name == DOCCANO:
            for one in (one for one in texts if one.is_suspect):
                fields = {**one.provenance.others, "audit": _note(one)}
                tasks.append(Task(one.text, _entities(one.text, one.given), fields))
            continue
        main = next((one for one in texts if one.provenance.field == main_field), texts[0])
        further = {
            one.provenance.field or "": _entities(one.text, one.suggested)
            for one in texts
            if one is not main and one.provenance.field in labelled
        }
        fields = {**main.provenance.others, "audit": "; ".join(filter(None, map(_note, texts)))}
        tasks.append(Task(main.text, _entities(main.text, main.suggested), fields, further=further))
    return tasks
