"""Exact kernels for one sequence at a time, in float64 and log space.

They serve float64 input, the searches' sweeps over short sequences, and every sequence that the
vector kernels cannot take or on which they underflow. A sum over edges is first tried on rescaled
probabilities, which needs one exponential per state instead of one per edge.
"""

from math import exp, inf, log, nan

from torch_ldcrf.lattice.graph import Topology
from torch_ldcrf.lattice.host.arrays import LARGEST_SCORE, Counts, GoldArrays, ScoreArrays
from torch_ldcrf.native.jit import inline, kernel
from torch_ldcrf.native.simd import add_to, at, put
from torch_ldcrf.ragged import Array

SMALLEST_SUM = 1e-200  # A smaller sum may have lost terms to underflow, and is redone in log space.


@inline
def edge_score(x: ScoreArrays, token: int, edge: int) -> float:
    score: float = at(x.transitions, edge)
    if x.local.shape[1]:
        score += at(x.local, token * x.local.shape[1] + at(x.group, edge))
    return score


@inline
def edge_factor(x: ScoreArrays, token: int, edge: int) -> float:
    factor: float = at(x.factors, edge)
    if x.local.shape[1]:
        score = edge_score(x, token, edge)
        factor = nan if score > LARGEST_SCORE else exp(score)
    return factor


@inline
def log_add(a: float, b: float) -> float:
    if a < b:
        a, b = b, a
    return a if b == -inf else a + log(1.0 + exp(b - a))


@inline
def rescale(logs: Array, linear: Array, first: int, last: int) -> float:
    """Fill ``linear`` with ``exp(logs - shift)`` over a range of states, and return the shift."""
    shift = -1e300
    for state in range(first, last):
        shift = max(shift, at(logs, state))
    for state in range(first, last):
        value = at(logs, state)
        put(linear, state, 0.0 if value == -inf else exp(value - shift))
    return shift


@inline
def pool_out(
    g: Topology, x: ScoreArrays, token: int, first: int, last: int, logs: Array, linear: Array
) -> float:
    """Σ of factor · linear[target] over a range of outgoing edges."""
    total = 0.0
    for k in range(first, last):
        mass = at(linear, at(g.out_target, k))
        if mass != 0.0 or at(logs, at(g.out_target, k)) != -inf:
            total += edge_factor(x, token, at(g.out_edge, k)) * mass
    return total


@inline
def log_pool_out(
    g: Topology, x: ScoreArrays, token: int, first: int, last: int, logs: Array
) -> float:
    """``pool_out`` in log space, for sums that underflow."""
    total = -inf
    for k in range(first, last):
        score = edge_score(x, token, at(g.out_edge, k)) + at(logs, at(g.out_target, k))
        total = log_add(total, score)
    return total


@inline
def permits(gold: GoldArrays, token: int, label: int) -> bool:
    """Whether a token may have a label: a known label allows itself, and -1 its set."""
    if len(gold.labels) == 0:
        return True
    known = at(gold.labels, token)
    if known >= 0:
        return bool(known == label)
    return len(gold.sets) == 0 or bool(gold.sets[token, label])


@inline
def forward(
    g: Topology, x: ScoreArrays, gold: GoldArrays, sequence: int, alpha: Array, linear: Array
) -> float:
    """Fill ``alpha``, ``[length, states]``, and return log Z over the paths that ``gold`` permits.

    alpha[t, s] = emission[t, s] + log Σ over r→s of exp(alpha[t-1, r] + score(r→s))
    """
    states, begin = len(g.state_label), x.offsets[sequence]
    length = x.offsets[sequence + 1] - begin
    shift = 0.0
    for t in range(length):
        token, before = begin + t, (t - 1) * states
        for s in range(states):
            value = -inf
            if permits(gold, token, at(g.state_label, s)):
                value = at(x.start, s)
                if t:
                    first, last, total = at(g.in_start, s), at(g.in_start, s + 1), 0.0
                    for edge in range(first, last):
                        if at(alpha, before + at(g.source, edge)) != -inf:
                            total += edge_factor(x, token, edge) * at(linear, at(g.source, edge))
                    if total > SMALLEST_SUM:
                        value = shift + log(total)
                    else:
                        value = -inf
                        for edge in range(first, last):
                            earlier = at(alpha, before + at(g.source, edge))
                            value = log_add(value, earlier + edge_score(x, token, edge))
                value += at(x.emissions, token * states + s)
            put(alpha, t * states + s, value)
        shift = rescale(alpha[t], linear, 0, states)
    log_z = -inf if length else 0.0
    for s in range(states if length else 0):
        log_z = log_add(log_z, at(alpha, (length - 1) * states + s) + at(x.end, s))
    return log_z


@kernel
def forward_sweep(
    g: Topology, x: ScoreArrays, gold: GoldArrays, sequences: Array, sweep: Array, work: Array
) -> None:
    for sequence in sequences:
        forward(g, x, gold, sequence, sweep[x.offsets[sequence] :], work[0])


@kernel
def add_log_mass(
    g: Topology,
    x: ScoreArrays,
    gold: GoldArrays,
    sequences: Array,
    weights: Array,
    values: Array,
    counts: Counts,
    alpha: Array,
    work: Array,
) -> None:
    """Write log Z of each sequence and, if there are ``weights``, add its expected counts.

        beta[t-1, r] = log Σ over r→s of exp(score(r→s) + emission[t, s] + beta[t, s])
        count(t, s) = exp(alpha[t, s] + beta[t, s] - log Z)

    ``alpha`` is ``[longest, states]`` and ``work`` is ``[3, states]``. Both are scratch space.
    """
    states, labels, groups = len(g.state_label), len(g.label_start) - 1, x.local.shape[1]
    beta, logs, linear = work[0], work[1], work[2]
    for sequence in sequences:
        log_z = values[sequence] = forward(g, x, gold, sequence, alpha, linear)
        if len(weights) == 0 or log_z == -inf:
            continue
        weight, begin, end = weights[sequence], x.offsets[sequence], x.offsets[sequence + 1]
        for s in range(states):
            beta[s] = x.end[s]
        for token in range(end - 1, begin - 1, -1):
            t = token - begin
            for s in range(states):
                logs[s] = -inf
                if alpha[t, s] != -inf:
                    posterior = weight * exp(alpha[t, s] + beta[s] - log_z)
                    counts.emissions[token, s] += posterior
                    counts.start[s] += posterior if token == begin else 0.0
                    counts.end[s] += posterior if token == end - 1 else 0.0
                    logs[s] = beta[s] + x.emissions[token, s]
            shift = rescale(logs, linear, 0, states)
            for s in range(states if t else 0):
                if alpha[t - 1, s] == -inf:
                    continue
                first, last = g.out_start[s * labels], g.out_start[(s + 1) * labels]
                total = pool_out(g, x, token, first, last, logs, linear)
                rescaled = total > SMALLEST_SUM
                beta[s] = (
                    shift + log(total) if rescaled else log_pool_out(g, x, token, first, last, logs)
                )
                before = alpha[t - 1, s] - log_z
                scale = weight * exp(before + shift) if rescaled else 0.0
                for k in range(first, last):
                    edge, target = at(g.out_edge, k), at(g.out_target, k)
                    if at(logs, target) == -inf:
                        continue
                    if rescaled:
                        count = scale * edge_factor(x, token, edge) * at(linear, target)
                    else:
                        count = weight * exp(before + edge_score(x, token, edge) + at(logs, target))
                    add_to(counts.transitions, edge, count)
                    if groups:
                        counts.local[token, at(x.group, edge)] += count


@kernel
def backward_sweep(
    g: Topology, x: ScoreArrays, stride: int, sequences: Array, sweep: Array, work: Array
) -> None:
    """Sum over the edges into each run of ``stride`` labels, and keep the best run.

    All labels give the backward sweep, and one gives the bound of the search over labels.
    With ``stride`` 0 the best single edge is kept.
    """
    states, labels = len(g.state_label), len(g.label_start) - 1
    logs, linear = work[0], work[1]
    for sequence in sequences:
        begin, end = x.offsets[sequence], x.offsets[sequence + 1]
        for s in range(states if end > begin else 0):
            sweep[end - 1, s] = x.end[s]
        for token in range(end - 1, begin, -1):
            for s in range(states):
                put(logs, s, at(sweep, token * states + s) + at(x.emissions, token * states + s))
            shift = rescale(logs, linear, 0, states) if stride else 0.0
            for s in range(states):
                row, best = s * labels, -inf
                if stride == 0:
                    for k in range(at(g.out_start, row), at(g.out_start, row + labels)):
                        score = edge_score(x, token, at(g.out_edge, k))
                        best = max(best, score + at(logs, at(g.out_target, k)))
                else:
                    largest, reliable = 0.0, True
                    for run in range(row, row + labels, stride):
                        first, last = at(g.out_start, run), at(g.out_start, run + stride)
                        total = pool_out(g, x, token, first, last, logs, linear)
                        largest, reliable = max(largest, total), reliable and total >= 0.0
                    if reliable and largest > SMALLEST_SUM:
                        best = shift + log(largest)
                    else:
                        for run in range(row, row + labels, stride):
                            first, last = at(g.out_start, run), at(g.out_start, run + stride)
                            best = max(best, log_pool_out(g, x, token, first, last, logs))
                put(sweep, (token - 1) * states + s, best)


@inline
def best_next(g: Topology, x: ScoreArrays, sweep: Array, token: int, previous: int) -> int:
    """The best state for ``token`` after ``previous`` (-1 at the start), by a best-path sweep."""
    states, labels = len(g.state_label), len(g.label_start) - 1
    best, choice = -inf, 0
    first, last = 0, states
    if previous >= 0:
        first, last = at(g.out_start, previous * labels), at(g.out_start, (previous + 1) * labels)
    for k in range(first, last):
        state = k if previous < 0 else at(g.out_target, k)
        score = at(x.start, k) if previous < 0 else edge_score(x, token, at(g.out_edge, k))
        score += at(x.emissions, token * states + state) + at(sweep, token * states + state)
        if score > best:
            best, choice = score, state
    return choice


@kernel
def follow_best(g: Topology, x: ScoreArrays, sequences: Array, sweep: Array, path: Array) -> None:
    """Viterbi's path, read from left to right off a best-path sweep."""
    for sequence in sequences:
        for token in range(x.offsets[sequence], x.offsets[sequence + 1]):
            previous = path[token - 1] if token > x.offsets[sequence] else -1
            path[token] = best_next(g, x, sweep, token, previous)


@kernel
def add_path_score(
    g: Topology,
    x: ScoreArrays,
    path: Array,
    sequences: Array,
    weights: Array,
    values: Array,
    counts: Counts,
) -> None:
    """The restricted pass where each label is one state and every label is known."""
    states, groups, counting = len(g.state_label), x.local.shape[1], len(weights) > 0
    for i in range(len(sequences)):
        sequence = at(sequences, i)
        begin, end = at(x.offsets, sequence), at(x.offsets, sequence + 1)
        if begin == end:
            continue
        weight = at(weights, sequence) if counting else 0.0
        score = at(x.start, at(path, begin)) + at(x.end, at(path, end - 1))
        if counting:
            add_to(counts.start, at(path, begin), weight)
            add_to(counts.end, at(path, end - 1), weight)
        for token in range(begin, end):
            score += at(x.emissions, token * states + at(path, token))
            if counting:
                add_to(counts.emissions, token * states + at(path, token), weight)
        for token in range(begin + 1, end):
            slot = at(path, token - 1) * states + at(path, token)
            if at(g.out_start, slot) == at(g.out_start, slot + 1):
                score = -inf
                continue
            edge = at(g.out_edge, at(g.out_start, slot))
            score += edge_score(x, token, edge)
            if counting:
                add_to(counts.transitions, edge, weight)
                if groups:
                    add_to(counts.local, token * groups + at(x.group, edge), weight)
        put(values, sequence, score)
