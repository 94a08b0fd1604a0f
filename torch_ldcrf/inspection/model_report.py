"""A description of a model as titled sections, and those as one HTML page with no outside parts."""

from typing import NamedTuple

import numpy as np

from torch_ldcrf.choices import RECURRENT
from torch_ldcrf.engine.engine import Engine
from torch_ldcrf.engine.small_encoders import AS_BYTES
from torch_ldcrf.errors import as_html, html_row
from torch_ldcrf.features.encoders.piece_inputs import PieceInputs
from torch_ldcrf.features.word_inputs import WordInputs
from torch_ldcrf.inspection import timeline
from torch_ldcrf.inspection.hidden_states import StateAnalysis
from torch_ldcrf.inspection.recordings import RecordingAnalysis
from torch_ldcrf.inspection.transitions import colours, state_names, transition_matrix
from torch_ldcrf.inspection.weights import named_weights
from torch_ldcrf.interchange.foreign import IMPORTED

_LARGEST_MAP = 160  # states. A browser gets slow on a table of more than 25,000 cells.
_STYLE = """
body { font: 15px/1.45 system-ui, sans-serif; color: #1c1c1c; }
body { max-width: 70em; margin: 2em auto; padding: 0 1em; }
h2 { margin: 1.4em 0 .4em; } table { border-collapse: collapse; } section { overflow-x: auto; }
td, th { padding: .2em .8em .2em 0; text-align: left; vertical-align: top; }
td, th { border-bottom: 1px solid #e4e4e4; }
td:first-child { white-space: nowrap; font-weight: 600; }
.map td, .map th { border: 1px solid white; padding: 0 .3em; font-size: 12px; white-space: nowrap; }
.map td { min-width: 1.2em; }
.map thead th { writing-mode: vertical-rl; text-align: right; padding: .3em 0; }
.token { display: inline-block; text-align: center; }
.token { padding: 0 .3em; margin: .1em 0; border-radius: 4px; }
.token small { display: block; font-size: 10px; color: #444; }
"""


Analysis = StateAnalysis | RecordingAnalysis | None


class Section(NamedTuple):
    title: str
    header: list[str]
    rows: list[list[str]]


def _settings(engine: Engine, size: int) -> Section:
    graph = engine.design.graph
    settings = engine.about["settings"]
    weights = engine.weights()
    rows = [
        [
            "size",
            f"{size:,} bytes, {len(engine.extractor):,} features, {weights.size:,} weights",
        ],
        ["labels", ", ".join(engine.labels.outer)],
        [
            "states",
            f"{graph.num_hidden} hidden states, order {graph.order}, "
            f"scheme {engine.labels.scheme or 'none'}",
        ],
        ["columns", ", ".join(engine.layout.columns or ())],
    ]
    if IMPORTED in engine.about:
        rows.append(["trained by", engine.about[IMPORTED]])
    if (dense := engine.extractor.dense) is not None:
        name, revision, _ = dense.source.identity
        inputs = f"{len(dense.names())} {dense.mode} inputs"
        rows.append(["encoder", f"{name}{f' at {revision}' if revision else ''}: {inputs}"])
    if isinstance(pieces := engine.extractor.network_input, PieceInputs):
        name, revision, _ = pieces.identity
        state = "fine-tuned and shrunk" if AS_BYTES in engine.about else "fine-tuned"
        rows.append(["encoder", f"{name}{f' at {revision}' if revision else ''}: {state}"])
    elif isinstance(pieces, WordInputs):
        names = ", ".join((engine.layout.columns or ())[index] for index in pieces.columns)
        rows.append(["network", f"{RECURRENT}, over {names}, with {pieces.sizes[0] - 1:,} words"])
    elif weights.network is not None:
        widths = ", ".join(map(str, weights.network.sizes["widths"]))
        rows.append(["network", f"{weights.network.name}, with levels of width {widths}"])
    for name in ("model", "train", "triggers", "decode"):
        if name in settings:
            rows.append([name, ", ".join(f"{k} = {v}" for k, v in settings[name].items())])
    return Section("Settings", ["", ""], rows)


def _hidden_states(analysis: StateAnalysis) -> Section:
    rows = []
    for state in analysis.states:
        words = ", ".join(
            f"{word}/{tag} {share:.2f}" if tag else f"{word} {share:.2f}"
            for word, tag, share in state.words
        )
        rows.append([state.name, f"{state.share:.1%}", f"{state.share_of_label:.0%}", words])
    header = ["state", "of tokens", "of label", "words, by relative frequency"]
    return Section("Hidden states", header, rows)


def _states_in_recordings(engine: Engine, analysis: RecordingAnalysis) -> Section:
    rows = []
    for state, name in enumerate(state_names(engine.design.graph, engine.labels.inner)):
        frames = analysis.frames[state]
        means = zip(analysis.channel_names, analysis.means[state], strict=True)
        share = frames / max(analysis.frames.sum(), 1)
        run_length = frames / max(analysis.runs[state], 1)
        readings = ", ".join(f"{channel} {mean:.3g}" for channel, mean in means) if frames else ""
        rows.append([name, f"{share:.1%}", f"{run_length:,.0f}", readings])
    header = ["state", "of frames", "frames in a run", "mean readings"]
    return Section("Hidden states", header, rows)


def _features(engine: Engine, top: int) -> Section:
    strongest: dict[str, list[str]] = {}
    for scope, feature, target, value in named_weights(engine, top):
        if feature is not None and value > 0 and scope in ("label", "state"):
            strongest.setdefault(target[0], []).append(f"{feature} ({value:+.2f})")
    rows = [[target, ", ".join(features)] for target, features in sorted(strongest.items())]
    return Section("Strongest features", ["for", "feature (weight)"], rows)


def _transitions(engine: Engine, top: int) -> Section:
    matrix = transition_matrix(engine.weights())
    names = state_names(engine.design.graph, engine.labels.inner)
    order = np.argsort(-matrix, axis=None)[: np.count_nonzero(~np.isnan(matrix))].tolist()
    cells = (divmod(cell, len(names)) for cell in dict.fromkeys(order[:top] + order[-top:]))
    rows = [[names[a], names[b], f"{matrix[a, b]:+.2f}"] for a, b in cells]
    return Section("Strongest and weakest transitions", ["from", "to", "score"], rows)


def sections(engine: Engine, size: int, analysis: Analysis, top: int) -> list[Section]:
    found = []
    if isinstance(analysis, RecordingAnalysis):
        found.append(_states_in_recordings(engine, analysis))
    elif analysis is not None:
        found.append(_hidden_states(analysis))
    found += [_features(engine, top), _transitions(engine, top)]
    if engine.about["triggers"]:
        rows = [[name, f"{gain:.4g}"] for name, gain in engine.about["triggers"][:top]]
        found.append(Section("Best triggers", ["trigger", "gain"], rows))
    return [*found, _settings(engine, size)]


def _section_html(section: Section) -> str:
    rows = html_row(section.header, "th") + "".join(map(html_row, section.rows))
    return f"<h2>{section.title}</h2><section><table>{rows}</table></section>"


def _heat_map(engine: Engine, names: list[str]) -> str:
    matrix = transition_matrix(engine.weights())[:_LARGEST_MAP, :_LARGEST_MAP]
    shown = [as_html(name) for name in names[:_LARGEST_MAP]]
    rows = []
    for name, scores, shades in zip(shown, matrix.tolist(), colours(matrix), strict=True):
        cells = (
            f'<td style="background:#{rgb.tobytes().hex()}" title="{x:+.2f}"></td>'
            for x, rgb in zip(scores, shades, strict=True)
        )
        rows.append(
            f"<tr><th>{name}</th>{''.join(cells)}</tr>".replace('title="+nan"', 'title="forbidden"')
        )
    head = "".join(f"<th>{name}</th>" for name in shown)
    cut = f" Only the first {_LARGEST_MAP} states are shown." if len(names) > _LARGEST_MAP else ""
    return (
        "<h2>Transitions</h2><p>From row to column: red is likely, "
        f"blue unlikely and grey forbidden.{cut}</p>"
        f'<section><table class="map"><thead><tr><th></th>{head}</tr></thead>'
        f"{''.join(rows)}</table></section>"
    )


def _sentences(engine: Engine, analysis: StateAnalysis, names: list[str]) -> str:
    label = engine.design.graph.hidden_label

    def token(word: str, state: int) -> str:
        rank = state - int(np.searchsorted(label, label[state]))
        colour = timeline.colour(label[state], rank)
        return (
            f'<span class="token" style="background:{colour}">{as_html(word)}<small>'
            f"{as_html(names[state])}</small></span>"
        )

    rows = ("<p>" + " ".join(token(*pair) for pair in row) + "</p>" for row in analysis.examples)
    return "<h2>Sentences, coloured by state</h2>" + "".join(rows)


def html_page(title: str, engine: Engine, parts: list[Section], analysis: Analysis) -> str:
    names = state_names(engine.design.graph, engine.labels.inner)
    shown = list(map(_section_html, parts))
    body = [_heat_map(engine, names), *shown]
    if isinstance(analysis, RecordingAnalysis):
        body = [timeline.timelines(engine, analysis), shown[0], body[0], *shown[1:]]
    elif analysis is not None:
        body = [shown[0], body[0], _sentences(engine, analysis, names), *shown[1:]]
    return (
        '<!doctype html><html lang="en"><head><meta charset="utf-8"><meta '
        'name="viewport" content="width=device-width">'
        f"<title>{as_html(title)}</title><style>{_STYLE}{timeline.STYLE}</style></head>"
        f"<body><h1>{as_html(title)}</h1>\n" + "\n".join(body) + "</body></html>\n"
    )
