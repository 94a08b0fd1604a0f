"""Answers with probabilities: in CRF++'s layouts, or as JSON Lines."""

import json
from math import exp
from typing import Any

from torch_ldcrf.data.reading import Block
from torch_ldcrf.tagger import Labelling, Tagger, engine_of


def as_columns(
    tagger: Tagger, block: Block, ranked: list[list[Labelling]], nbest: bool, verbose: int
) -> str:
    sentences: Any = block.sentences
    fields = block.excerpt.fields if block.excerpt.names is None else sentences.columns
    if block.excerpt.names is not None and block.label_field is not None:
        fields = [*fields, block.excerpt.fields[block.label_field]]
    rows = sentences.split(
        list(map("\t".join, zip(*(field.strings() for field in fields), strict=True)))
    )
    names, marginals = tagger.labels, tagger.marginals(sentences) if verbose else []
    lines = []
    for s, ranks in enumerate(ranked):
        for rank, (labels, log_prob, _) in enumerate(ranks):
            if nbest or verbose:
                lines.append(f"# {rank} {exp(log_prob):f}" if nbest else f"# {exp(log_prob):f}")
            for t, label in enumerate(labels):
                cells = [
                    rows[s][t],
                    f"{label}/{marginals[s][t, names.index(label)]:f}" if verbose else label,
                ]
                if verbose == 2:
                    cells += [
                        f"{name}/{p:f}"
                        for name, p in zip(names, marginals[s][t].tolist(), strict=True)
                    ]
                lines.append("\t".join(cells))
            lines.append("")
    return "\n".join(lines) + "\n"


def as_json_lines(
    tagger: Tagger, block: Block, ranked: list[list[Labelling]], nbest: bool, verbose: int
) -> str:
    sentences: Any = block.sentences
    words = sentences.split(
        sentences.columns[0].strings() if sentences.columns else [""] * sentences.tokens
    )
    names, marginals = tagger.labels, tagger.marginals(sentences)
    place = {name: index for index, name in enumerate(names)}
    best = [ranks[0].labels for ranks in ranked]
    chunks = (
        tagger.chunks(sentences, best) if engine_of(tagger).labels.chunking else [[] for _ in best]
    )
    lines = []
    for s, ranks in enumerate(ranked):
        record = {"tokens": words[s], **ranks[0]._asdict(), "probability": exp(ranks[0].log_prob)}
        record["confidences"] = [
            round(float(p[place[y]]), 6) for p, y in zip(marginals[s], best[s], strict=True)
        ]
        record["chunks"] = [
            c._replace(confidence=round(c.confidence, 6))._asdict() for c in chunks[s]
        ]
        if nbest:
            record["nbest"] = [labelling._asdict() for labelling in ranks]
        if verbose == 2:
            record["marginals"] = [
                dict(zip(names, row, strict=True))
                for row in marginals[s].astype(float).round(6).tolist()
            ]
        lines.append(json.dumps(record, ensure_ascii=False) + "\n")
    return "".join(lines)
