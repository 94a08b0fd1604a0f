"""Answers with probabilities: in CRF++'s layouts, or as JSON Lines."""

from argparse import Namespace
from collections.abc import Mapping, Sequence
from itertools import repeat
from math import exp
from typing import Any

import numpy as np

from torch_ldcrf.choices import LABELLING_TOOLS
from torch_ldcrf.cli.labelling_tools import Task, Tool, bounds_by_text, controls_for, version_of
from torch_ldcrf.data.files.formats.cells import as_text
from torch_ldcrf.data.files.formats.records import json_lines
from torch_ldcrf.data.files.reading import Block
from torch_ldcrf.data.raw.documents import Tokens
from torch_ldcrf.data.raw.provenance import LABEL_STUDIO
from torch_ldcrf.data.raw.spans import Entity
from torch_ldcrf.decoding.span import Chunk
from torch_ldcrf.engine.entities import find_chunks
from torch_ldcrf.engine.search import Labelling
from torch_ldcrf.errors import LDCRFError
from torch_ldcrf.ragged import Array
from torch_ldcrf.tagger import Tagger, engine_of

Record = dict[str, Any]

_NOTES = ("sentence", "score")  # that ``select`` adds


def as_columns(
    tagger: Tagger, block: Block, ranked: list[list[Labelling]], nbest: bool, verbose: int
) -> str:
    sentences: Any = block.sentences
    fields = block.excerpt.fields if block.excerpt.names is None else sentences.columns
    if block.excerpt.names is not None and block.label_field is not None:
        fields = [*fields, block.excerpt.fields[block.label_field]]
    guarded = (field if field.numbers is not None else field.map(as_text) for field in fields)
    by_token = zip(*(field.strings() for field in guarded), strict=True)
    rows = sentences.split(list(map("\t".join, by_token)))
    names = tagger.labels
    shown = {name: as_text(name) for name in names}
    marginals = tagger.marginals(sentences) if verbose else []
    lines = []
    for s, ranks in enumerate(ranked):
        for rank, (labels, log_prob, _) in enumerate(ranks):
            if nbest or verbose:
                lines.append(f"# {rank} {exp(log_prob):f}" if nbest else f"# {exp(log_prob):f}")
            for t, label in enumerate(labels):
                cells = [rows[s][t], shown[label]]
                if verbose:
                    cells[1] += f"/{marginals[s][t, names.index(label)]:f}"
                if verbose == 2:
                    cells += [
                        f"{shown[name]}/{p:f}"
                        for name, p in zip(names, marginals[s][t].tolist(), strict=True)
                    ]
                lines.append("\t".join(cells))
            lines.append("")
    return "\n".join(lines) + "\n"


def tool_for(tagger: Tagger, arguments: Namespace) -> Tool | None:
    """The labelling tool that ``--format`` names, if it names one."""
    controls = controls_for(arguments, engine_of(tagger).layout.controls)
    if arguments.format not in LABELLING_TOOLS:
        return None
    if not tagger.columns:
        raise LDCRFError(
            f"--format {arguments.format} needs words, but this model takes ready-made features"
        )
    return Tool(arguments.format, controls, version_of(arguments.model))


def as_json(records: list[Record], others: Sequence[Mapping[str, Any]]) -> str:
    """A line for each record. ``others`` has the user's own fields of each, or is empty."""
    return json_lines(list(map(_beside, map(dict, others or repeat({})), records)))


def as_tasks(
    tagger: Tagger,
    tool: Tool,
    records: list[Record],
    tokens: Tokens,
    others: Sequence[Mapping[str, Any]],
) -> str:
    """The same for a labelling tool. Any further text that its project labels is tagged too."""
    own = list(others) or [{} for _ in records]
    further: list[dict[str, list[Entity]]] = [{} for _ in records]
    fields = {control.field for control in tool.controls} - {tool.controls[0].field}
    for field in sorted(fields) if tool.name == LABEL_STUDIO else ():
        texts = [one[field] if isinstance(one.get(field), str) else "" for one in own]
        for found, entities in zip(further, tagger.entities(texts), strict=True):
            found[field] = entities
    tasks = []
    for record, given, more, bounds in zip(
        records, own, further, bounds_by_text(tokens), strict=True
    ):
        notes = {key: record[key] for key in _NOTES if key in record}
        entities = [Entity(**entity) for entity in record["entities"]]
        text, score = record["text"], record["probability"]
        tasks.append(Task(text, entities, {**notes, **given}, score, bounds, more))
    return tool.lines(tasks)


def _beside(fields: Record, record: Record) -> Record:
    """A user's ``label`` that holds no spans, such as a sentiment, goes on as ``own_label``."""

    def name(key: str) -> str:
        is_taken = isinstance(record.get(key), list) and not isinstance(fields[key], list)
        return f"own_{key}" if is_taken else key

    return {name(key): value for key, value in fields.items()} | record


def others_of(block: Block, nbest: bool) -> list[Mapping[str, Any]]:
    """The user's own fields for each of ``records_of``."""
    others, tokens = block.excerpt.others, block.located()
    if tokens is None or not others:
        return list(others)
    owners = tokens.owners()[block.sentences.offsets[:-1]]
    return [others[owner] for owner in (owners if nbest else np.unique(owners)).tolist()]


def records_of(
    tagger: Tagger,
    sentences: Any,
    tokens: Tokens | None,
    ranked: list[list[Labelling]],
    nbest: bool = False,
    verbose: int = 0,
) -> list[Record]:
    """One for each sentence or, given where the ``tokens`` stand, for each text."""
    words = sentences.split(
        sentences.columns[0].strings() if sentences.columns else [""] * sentences.tokens
    )
    names = tagger.labels
    marginals = tagger.marginals(sentences)
    position = {name: index for index, name in enumerate(names)}
    best = [ranks[0].labels for ranks in ranked]
    engine = engine_of(tagger)
    has_chunks = engine.labels.chunking is not None
    # Where labels form no chunks, each run of one label is still an entity of raw text.
    chunks = find_chunks(engine, sentences, best) if has_chunks or tokens is not None else []
    records = []
    for s, ranks in enumerate(ranked):
        record = {"tokens": words[s], **ranks[0]._asdict(), "probability": exp(ranks[0].log_prob)}
        record["confidences"] = [
            round(float(p[position[y]]), 6) for p, y in zip(marginals[s], best[s], strict=True)
        ]
        own = chunks[s] if has_chunks else []
        record["chunks"] = [c._replace(confidence=round(c.confidence, 6))._asdict() for c in own]
        if nbest:
            record["nbest"] = [labelling._asdict() for labelling in ranks]
        if verbose == 2:
            record["marginals"] = [
                dict(zip(names, row, strict=True))
                for row in marginals[s].astype(float).round(6).tolist()
            ]
        records.append(record)
    if tokens is not None:
        records = _by_text(records, chunks, tokens, sentences.offsets, nbest)
    return records


def _by_text(
    records: list[Record], chunks: list[list[Chunk]], tokens: Tokens, offsets: Array, nbest: bool
) -> list[Record]:
    """Adds the text and its entities. A text's sentences are joined, unless they are ranked."""
    joined = list[Record]()
    last = -1
    owners = tokens.owners()
    for record, own, first in zip(records, chunks, offsets.tolist(), strict=False):
        base, limit = tokens.bases[owners[first] :][:2].tolist()
        entities = []
        for chunk in own:
            ends = tokens.trimmed(np.array(first + chunk.start), np.array(first + chunk.end))
            if ends[0] >= ends[1]:
                continue
            start = int(tokens.start[ends[0]])
            end = int(tokens.end[ends[1] - 1])
            words = tokens.text[start:end]
            confidence = round(chunk.confidence, 6)
            entities.append(Entity(start - base, end - base, chunk.type, words, confidence))
        record |= {"label": [e[:3] for e in entities], "entities": [e._asdict() for e in entities]}
        if owners[first] == last and not nbest:
            _extend(joined[-1], record)
        else:
            joined.append({"text": tokens.text[base : limit - 1], **record})
        last = owners[first]
    return joined


def _extend(record: Record, more: Record) -> None:
    for chunk in more["chunks"]:
        chunk["start"] += len(record["tokens"])
        chunk["end"] += len(record["tokens"])
    for key in more.keys() - {"proven", "probability"}:
        record[key] += more[key]
    record["proven"] &= more["proven"]
    record["probability"] *= more["probability"]
