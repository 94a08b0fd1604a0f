"""``ldcrf compare``."""

import json
from argparse import Namespace
from typing import Any

import numpy as np
from tabulate import tabulate

from torch_ldcrf.cli.eval import tally_for
from torch_ldcrf.cli.streams import layout_from, write_results
from torch_ldcrf.data.grouping import Grouping
from torch_ldcrf.data.groups import NO_GROUPS
from torch_ldcrf.errors import LDCRFError, printable
from torch_ldcrf.evaluation import significance
from torch_ldcrf.evaluation.metrics import Tally, rates
from torch_ldcrf.evaluation.outputs import Output, on_shared_tokens, read_output


def _refuse_other_gold(first: Output, second: Output) -> None:
    if first.spans is not None and second.spans is not None:
        pairs = zip(first.spans.gold, second.spans.gold, strict=True)
        differs, lines = np.array([{*a} != {*b} for a, b in pairs]), second.text_lines
    else:
        differs = np.array(first.gold.strings(), object) != np.array(second.gold.strings(), object)
        lines = second.lines
    if differs.any():
        cause = f"the gold label differs from that in {first.name}"
        raise LDCRFError(f"{second.name}:{lines[differs.argmax()]}: {cause}")


def _grouping(output: Output) -> Grouping:
    grouping = output.grouping(significance.FEWEST_GROUPS)
    if grouping.size < significance.FEWEST_GROUPS:
        hint = f" If those are no groups, pass --group-column {NO_GROUPS}." if grouping.by else ""
        raise LDCRFError(
            f"{output.name}: it has {grouping}, and telling a difference from chance takes "
            f"{significance.FEWEST_GROUPS}. Tag more {grouping.sequence}s, or score each file "
            f"with ldcrf eval.{hint}"
        )
    return grouping


def _table(a: Tally, b: Tally) -> str:
    rows = [(key, a.scores()[key], b.scores()[key]) for key in a.scores()]
    for name in sorted({*a.by_type, *b.by_type}):
        f1_a, f1_b = (rates(*t.by_type.get(name, np.zeros(3)))["f1"] for t in (a, b))
        rows.append((f"f1 of {printable(name)}", f1_a, f1_b))
    table = [(name, x, y, y - x) for name, x, y in rows]
    return tabulate(table, ["", "A", "B", "B - A"], "plain", floatfmt=("", ".2f", ".2f", "+.2f"))


def run(arguments: Namespace) -> None:
    paths = arguments.first, arguments.second
    read = (read_output(path, arguments.gold, layout_from(arguments)) for path in paths)
    first, second = outputs = on_shared_tokens(*(o.only(arguments.chunk_types) for o in read))
    _refuse_other_gold(first, second)
    grouping = _grouping(first if first.groups or not second.groups else second)
    a, b = tallies = [tally_for(output, arguments) for output in outputs]
    right_a, right_b = (o.add_to(t) for t, o in zip(tallies, outputs, strict=True))
    counts = [grouping.summed(tally.by_sentence[0]) for tally in tallies]
    low, high = significance.f1_difference_interval(*counts)
    gain = b.scores()["f1"] - a.scores()["f1"]
    p = significance.f1_difference_p(*counts)
    result: dict[str, Any] = {"first": a.as_json(), "second": b.as_json(), "f1_difference": gain}
    result |= {"f1_interval": [low, high], "p": p, "groups": grouping.size}
    result["grouped_by"] = grouping.by or grouping.sequence
    lines = [
        f"A: {printable(first.name)}\nB: {printable(second.name)}\n",
        _table(a, b),
        f"\nF1 of B - A: {gain:+.2f}; bootstrap 95% interval over {printable(str(grouping))}: "
        f"{low:+.2f} to {high:+.2f}; permutation test: p = {p:.3g}",
    ]
    # Neighbouring frames are near copies, so a test that counts them finds any difference certain.
    if not any(output.are_frames for output in outputs):
        only_a, only_b = int((right_a & ~right_b).sum()), int((right_b & ~right_a).sum())
        p = significance.mcnemar(only_a, only_b)
        result["mcnemar"] = {"only_first": only_a, "only_second": only_b, "p": p}
        lines.append(
            f"Tokens that only A gets right: {only_a}; only B: {only_b}. McNemar's exact test: "
            f"p = {p:.3g}"
        )
    write_results((json.dumps(result, indent=1) if arguments.json else "\n".join(lines)) + "\n")
