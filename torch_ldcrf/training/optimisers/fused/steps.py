"""Drives the fused step: sets out its buffers, and starts it on each thread."""

import numpy as np

from torch_ldcrf.features.bags import ONES
from torch_ldcrf.lattice.host.arrays import NO_SETS, Counts, GoldArrays, ScoreArrays
from torch_ldcrf.lattice.host.lane_workspace import longest_in_lanes, make_workspace
from torch_ldcrf.lattice.host.tiles import tiles_of
from torch_ldcrf.native.jit import pinned
from torch_ldcrf.native.simd import LANES, SHORT
from torch_ldcrf.native.tasks import new_queue
from torch_ldcrf.native.threads import count_parts, run_parts
from torch_ldcrf.ragged import Array, starts_of
from torch_ldcrf.sparse.design import Design, Routes
from torch_ldcrf.training.data.dataset import Dataset
from torch_ldcrf.training.data.parts import Part
from torch_ldcrf.training.optimisers.fused.buffers import Own, Rule, Schedule, Shared
from torch_ldcrf.training.optimisers.fused.epoch import run_batches
from torch_ldcrf.training.optimisers.fused.rows import Layout
from torch_ldcrf.training.optimisers.fused.updates import HASHES
from torch_ldcrf.training.optimisers.task import Task

_THREADS_PER_BUNDLE = 6  # Listing takes about a sixth of a slice's time.
# The last slices go to the threads that ran the lattice while the others listed their features.
_SHARE_AFTER_LATTICE = 0.75
_run_batches = pinned(run_batches)


class FusedSteps:
    """See ``optimisers.stochastic_gradient.Steps``."""

    def __init__(self, task: Task, kind: int) -> None:
        design, data = task.design, task.data
        dropout = task.dropout if len(task.dropout) else np.zeros(len(data.counts))
        self._layout = Layout.of(design, kind + 1, task.l2, task.rates, dropout, task.uses)
        self._graph = design.graph
        self._kind = kind
        self._tokens = data.tokens
        self._routes = Routes.of(design)
        self._costs = task.costs

    @staticmethod
    def serves(design: Design, data: Dataset) -> bool:
        groups = sum(shape.width for shape in design.tables.values())
        fits = data.longest <= longest_in_lanes(design.graph, groups)
        return design.kind != "memm" and fits

    def write(self, slot: int, vector: Array) -> None:
        self._layout.write(slot, vector)

    def read(self, slot: int, vector: Array) -> None:
        self._layout.read(slot, vector)

    def penalty(self) -> float:
        return self._layout.penalty()

    def blend_into(self, average: Array, share: float) -> None:
        self._layout.read(0, average, share)

    def run(self, part: Part, batches: list[Array], rate: float, seed: int) -> tuple[float, float]:
        graph = self._graph
        sentences = np.concatenate(batches)
        begins = part.offsets[sentences]
        ends = part.offsets[sentences + 1]
        weights = part.weights[sentences].astype(np.float64)
        schedule = Schedule(
            part.bags,
            GoldArrays(part.labels, NO_SETS if part.sets is None else part.sets),
            begins,
            starts_of(list(map(len, batches))),
            starts_of(ends - begins),
            starts_of(part.bags.starts[ends] - part.bags.starts[begins]),
            np.stack([weights, -weights]),
            np.zeros((2, len(sentences))),
            seed,
        )
        size = max(map(len, batches))
        longest = int((ends - begins).max())
        tokens, entries = (
            int(np.diff(a[schedule.batches]).max()) for a in (schedule.offsets, schedule.entries)
        )
        columns = int(self._layout.rows.first_column[-1])
        threads = count_parts(len(part.bags.ids) / len(batches) * (40 + columns))
        one_path = graph.order == 1 and not graph.is_latent and part.sets is None
        bundles = -(-size // LANES)
        # With many threads, those of the lattice take no slice, as it would start late.
        slices = threads - bundles if threads >= _THREADS_PER_BUNDLE * bundles else threads
        shares = np.ones(slices)
        if slices == threads > bundles:
            shares[-bundles:] = _SHARE_AFTER_LATTICE
        owners = starts_of(np.ceil(HASHES * shares / shares.sum()).astype(np.int64))
        rule = Rule(self._kind, rate, self._tokens, one_path, slices, owners, bundles, self._costs)
        shared = self._shared(part, rule, tokens, entries)
        queue = new_queue()
        arguments = (
            graph.topology,
            tiles_of(graph),
            self._layout.rows,
            rule,
            schedule,
            shared,
            queue,
        )
        owns = [self._own(shared, size, longest, entries) for _ in range(threads)]
        run_parts(lambda thread: _run_batches(*arguments, owns[thread]), threads)
        with np.errstate(invalid="ignore"):
            loss = ((schedule.values[0] - schedule.values[1]) * weights).sum()
        return float(loss), float(shared.squares.sum())

    def _shared(self, part: Part, rule: Rule, tokens: int, entries: int) -> Shared:
        graph = self._graph
        group = self._routes.edge_group
        groups = 0 if group is None else int(group.max()) + 1
        emissions, local, *counts = (
            np.zeros((tokens, n), np.float32) for n in (graph.num_states, groups) * 2
        )
        start, end = graph.boundary_scores()
        group = graph.edge_numbers if group is None else group
        transitions, factors = np.zeros((2, graph.num_edges))
        sets = NO_SETS if part.sets is None else np.zeros((tokens, graph.num_labels), bool)
        return Shared(
            ScoreArrays(emissions, local, group, transitions, factors, start, end, part.offsets),
            GoldArrays(np.zeros(tokens, np.int32), sets),
            Counts(counts[0], counts[1], np.zeros(rule.bundles * graph.num_edges), start, end),
            np.zeros((tokens, self._layout.rows.first_column[-1]), np.float32),
            np.zeros(entries, np.int32),
            np.zeros(entries, np.int32),
            np.zeros(entries, np.float32) if len(part.bags.values) else ONES,
            np.zeros(rule.slices + 1),
        )

    def _own(self, shared: Shared, size: int, longest: int, entries: int) -> Own:
        graph = self._graph
        rows = self._layout.rows
        widest = max(rows.first_column[-1], SHORT * np.diff(rows.transition_indices).max(initial=0))
        return Own(
            make_workspace(graph, longest, shared.scores.local.shape[1]),
            np.empty((longest, graph.num_states)),
            np.zeros((4, graph.num_states)),
            np.arange(size),
            np.zeros(size + 1, np.int64),
            np.empty(longest + 1, np.int64),
            np.empty(longest + 1, np.int64),
            np.empty(entries + 1, np.int64),
            np.empty(entries + 1, np.float32),
            np.zeros(widest + SHORT, np.float32),
            np.full(len(rows.records), -1, np.int32),
            np.empty(entries + 1, np.int32),
            np.empty(2 * entries + 1, np.int32),
        )
