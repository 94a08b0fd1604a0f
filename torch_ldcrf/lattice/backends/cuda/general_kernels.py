"""Triton kernels in log space. One program walks a whole sequence, a tile of states at a time.

Sweeps are float64, so long sequences lose nothing. Exponentials and logarithms are taken after
subtracting a maximum, in the type REAL. There are no atomics and no matrix units, so results
repeat exactly and TF32 never enters.
"""

import triton
import triton.language as tl


@triton.jit
def _edge_scores(
    transitions: tl.tensor,
    local: tl.tensor,
    groups: tl.tensor,
    num_groups: tl.tensor,
    token: tl.tensor,
    edge: tl.tensor,
    present: tl.tensor,
    LOCAL: tl.constexpr,
) -> tl.tensor:
    score = tl.load(transitions + edge, present, 0.0).to(tl.float64)
    if LOCAL:
        group = tl.load(groups + edge, present, 0)
        score += tl.load(local + token * num_groups + group, present, 0.0).to(tl.float64)
    return score


@triton.jit
def sweep(
    out: tl.tensor,
    emissions: tl.tensor,
    transitions: tl.tensor,
    local: tl.tensor,
    groups: tl.tensor,
    boundary: tl.tensor,
    offsets: tl.tensor,
    edges: tl.tensor,  # [states, runs, width]: each state's edges, padded with -1
    far_end: tl.tensor,  # [edges]: the state at the other end
    states: tl.tensor,
    runs: tl.tensor,
    width: tl.tensor,
    num_groups: tl.tensor,
    FORWARD: tl.constexpr,
    SUM: tl.constexpr,  # sum within each run of edges, or else take the best; the best run is kept
    LOCAL: tl.constexpr,
    REAL: tl.constexpr,
    STATES: tl.constexpr,
    EDGES: tl.constexpr,
) -> None:
    """Fill ``out``, ``[tokens, states]``, with one of the sweeps that ``Sweep`` names.

    forward:  out[t, s] = emission[t, s] + logsumexp over r→s of (out[t-1, r] + score(r→s))
    backward: out[t, r] = logsumexp over r→s of (score(r→s) + emission[t+1, s] + out[t+1, s])
    """
    begin = tl.load(offsets + tl.program_id(0))
    end = tl.load(offsets + tl.program_id(0) + 1)
    for step in range(end - begin):
        token = begin + step if FORWARD else end - 1 - step
        other = token - 1 if FORWARD else token + 1
        later = token if FORWARD else other
        for tile in range(0, states, STATES):
            state = tile + tl.arange(0, STATES)
            real = state < states
            best = tl.full([STATES], -float("inf"), tl.float64)
            if step == 0:
                best = tl.load(boundary + state, real, 0.0).to(tl.float64)
            else:
                for run in range(runs):
                    top = tl.full([STATES], -float("inf"), tl.float64)
                    total = tl.zeros([STATES], REAL)
                    for first in range(0, width, EDGES):
                        slot = first + tl.arange(0, EDGES)[None, :]
                        edge = tl.load(
                            edges + (state[:, None] * runs + run) * width + slot,
                            real[:, None] & (slot < width),
                            -1,
                        )
                        present = edge >= 0
                        cell = other * states + tl.load(far_end + edge, present, 0)
                        score = tl.load(out + cell, present, -float("inf"))
                        score += _edge_scores(
                            transitions, local, groups, num_groups, later, edge, present, LOCAL
                        )
                        if not FORWARD:
                            score += tl.load(emissions + cell, present, 0.0).to(tl.float64)
                        higher = tl.maximum(top, tl.max(score, 1))
                        if SUM:
                            shift = tl.where(higher == -float("inf"), 0.0, higher)
                            total *= tl.exp((top - shift).to(REAL))
                            total += tl.sum(tl.exp((score - shift[:, None]).to(REAL)), 1)
                        top = higher
                    if SUM:
                        top += tl.log(tl.where(total == 0, 1.0, total)).to(tl.float64)
                    best = tl.where(top <= best, best, top)  # unlike maximum, keeps a NaN
            if FORWARD:
                best += tl.load(emissions + token * states + state, real, 0.0).to(tl.float64)
            tl.store(out + token * states + state, best, real)
        tl.debug_barrier()  # The next step reads what other threads have just stored.


@triton.jit(do_not_specialize=["tokens"])
def count_edges(
    shared: tl.tensor,  # [programs, edges]: partial sums over a share of the tokens
    by_token: tl.tensor,  # [tokens, edges], written only with LOCAL
    forward: tl.tensor,
    ahead: tl.tensor,  # [tokens, states]: emission + backward - log Z
    weights: tl.tensor,  # [tokens]: zero at the start of a sequence, which no edge leads into
    transitions: tl.tensor,
    local: tl.tensor,
    groups: tl.tensor,
    source: tl.tensor,
    target: tl.tensor,
    tokens: tl.tensor,
    states: tl.tensor,
    num_edges: tl.tensor,
    num_groups: tl.tensor,
    LOCAL: tl.constexpr,
    REAL: tl.constexpr,
    EDGES: tl.constexpr,
) -> None:
    """count(t, r→s) = weight[t] · exp(forward[t-1, r] + score(r→s) + ahead[t, s])"""
    edge = tl.program_id(0) * EDGES + tl.arange(0, EDGES)
    real = edge < num_edges
    sources, targets = tl.load(source + edge, real, 0), tl.load(target + edge, real, 0)
    total = tl.zeros([EDGES], tl.float64)
    for row in range(tl.program_id(1), tokens, tl.num_programs(1)):
        token = tl.cast(row, tl.int64)
        weight = tl.load(weights + token)
        present = tl.where(real, weight, 0.0) != 0
        score = tl.load(forward + (token - 1) * states + sources, present, -float("inf"))
        score += tl.load(ahead + token * states + targets, present, 0.0)
        score += _edge_scores(transitions, local, groups, num_groups, token, edge, present, LOCAL)
        count = weight * tl.exp(score.to(REAL)).to(tl.float64)
        total += count
        if LOCAL:
            tl.store(by_token + token * num_edges + edge, count.to(REAL), real)
    tl.store(shared + tl.program_id(1) * num_edges + edge, total, real)


@triton.jit
def follow_best(
    path: tl.tensor,  # holds each sequence's first state already
    ahead: tl.tensor,  # [tokens, states]: emission + the best score from there on
    transitions: tl.tensor,
    local: tl.tensor,
    groups: tl.tensor,
    offsets: tl.tensor,
    edges: tl.tensor,
    target: tl.tensor,
    states: tl.tensor,
    width: tl.tensor,
    num_groups: tl.tensor,
    LOCAL: tl.constexpr,
    EDGES: tl.constexpr,
) -> None:
    """path[t] = the s with the largest score(path[t-1]→s) + ahead[t, s]; the lowest of ties."""
    begin = tl.load(offsets + tl.program_id(0))
    end = tl.load(offsets + tl.program_id(0) + 1)
    state = tl.load(path + begin, begin < end, 0)
    for token in range(begin + 1, end):
        best, choice = tl.full([], -float("inf"), tl.float64), tl.zeros([], tl.int32)
        for first in range(0, width, EDGES):
            slot = first + tl.arange(0, EDGES)
            edge = tl.load(edges + state * width + slot, slot < width, -1)
            present = edge >= 0
            option = tl.load(target + edge, present, 0).to(tl.int32)
            score = tl.load(ahead + token * states + option, present, -float("inf"))
            score += _edge_scores(
                transitions, local, groups, num_groups, token, edge, present, LOCAL
            )
            top = tl.max(score, 0)
            winner = tl.min(tl.where(present & (score == top), option, states - 1), 0)
            choice, best = tl.where(top > best, winner, choice), tl.where(top > best, top, best)
        state = choice
        tl.store(path + token, state)
