"""Triton kernels in which one program walks a sequence, with its transitions in registers.

The running vector holds float32 logarithms, less their maximum. Those maxima add up to the
sequence's one log-scale, which is all that is float64. A step multiplies rescaled probabilities:

    alpha[s] = emission[s] + log Σ over r of exp(transition[r, s]) · exp(alpha[r])

Where such a sum may have underflowed, that step is done again in log space. A step's loads do not
depend on the vector, and are issued one step ahead. There are no atomics and no matrix units, so
results repeat exactly and TF32 never enters.

``structure`` has a row of each state's label, two of its index in ``start`` and ``end``, and then
each pair's index in ``transitions``, as ``[from, to]`` and as ``[to, from]``. -1 is padding,
or no way.
``length`` is the padded length or, for packed sequences, the number of tokens.
"""

import triton
import triton.language as tl

_CLOSED = tl.constexpr(-float("inf"))
# Terms that underflowed are a negligible share of any larger sum.
_SMALLEST_SUM = tl.constexpr(1e-25)
_UNKNOWN = tl.constexpr(-1)
_IGNORE = tl.constexpr(-100)
# One compiled kernel serves every size, stride and alignment.
_INPUTS = [
    *("emissions", "mask", "ids", "sets", "offsets", "transitions", "start", "end", "structure"),
    *(
        "rows",
        "length",
        "states",
        "score_row",
        "score_time",
        "score_state",
        "mask_row",
        "mask_time",
    ),
    *("id_row", "id_time", "set_row", "set_time", "set_label"),
]


@triton.jit
def _scores_at(scores: tl.tensor, indices: tl.tensor) -> tl.tensor:
    index = tl.load(indices)
    return tl.load(scores + index, index >= 0, _CLOSED).to(tl.float32)


@triton.jit
def _moves(transitions: tl.tensor, pairs: tl.tensor, TILE: tl.constexpr) -> tl.tensor:
    """A row for each state that a step comes from, so that a thread sums mostly its own terms."""
    return _scores_at(
        transitions, pairs + tl.arange(0, TILE)[:, None] * TILE + tl.arange(0, TILE)[None, :]
    )


@triton.jit
def _peak(logs: tl.tensor, axis: tl.constexpr) -> tl.tensor:
    """What to subtract before exp."""
    top = tl.max(logs, axis)
    return tl.where(top == _CLOSED, 0.0, top)


@triton.jit
def _log(sums: tl.tensor) -> tl.tensor:
    return tl.where(sums == 0, _CLOSED, tl.log(tl.where(sums == 0, 1.0, sums)))


@triton.jit
def _softmax(logs: tl.tensor) -> tl.tensor:
    shares = tl.exp(logs - _peak(logs, 0))
    total = tl.sum(shares, 0)
    return shares / tl.where(total == 0, 1.0, total)


@triton.jit
def _bounds(
    offsets: tl.tensor, row: tl.tensor, length: tl.tensor, PACKED: tl.constexpr
) -> tl.tuple:
    """A row's first position, its number of them, and the token that position 0 would be."""
    if PACKED:
        first = tl.load(offsets + row)
        count, base = tl.load(offsets + row + 1) - first, 0 * row
    else:
        first, count, base = 0 * row, length + 0 * row, row * length
    return first, count, base


@triton.jit
def _position(
    inputs: tl.tuple,
    steps: tl.tuple,
    label: tl.tensor,
    t: tl.tensor,
    inside: tl.tensor,
    restricted: tl.tensor,
    MASK: tl.constexpr,
    IDS: tl.constexpr,
    SETS: tl.constexpr,
) -> tl.tuple:
    """Whether a position is a token, and its scores. If restricted, other labels' are closed."""
    present, allowed = inside, tl.where(inside, label, -1) >= 0
    scores = tl.load(inputs[0] + t * steps[0], allowed, _CLOSED).to(tl.float32)
    if MASK:
        present &= tl.load(inputs[1] + t * steps[1], inside, 0) != 0
    if SETS:
        allowed = tl.load(inputs[3] + t * steps[3], allowed, 0) != 0
    if IDS:
        known = tl.load(inputs[2] + t * steps[2], inside, 0).to(tl.int64)
        present &= known != _IGNORE
        allowed = tl.where(known == _UNKNOWN, allowed, label == known)
    return present, tl.where(restricted == 0, scores, tl.where(allowed, scores, _CLOSED))


@triton.jit
def _is_unsafe(sums: tl.tensor, wanted: tl.tensor) -> tl.tensor:
    return tl.max((wanted & (sums < _SMALLEST_SUM)).to(tl.int32), 0) > 0


@triton.jit
def _from_one(
    transitions: tl.tensor, pairs: tl.tensor, logs: tl.tensor, other: tl.tensor, TILE: tl.constexpr
) -> tl.tensor:
    """The terms of a step that come from one state."""
    state = tl.arange(0, TILE)
    own = tl.sum(tl.where(state == other, logs, 0.0), 0)
    return _scores_at(transitions, pairs + other * TILE + state) + own


@triton.jit
def _in_log_space(
    transitions: tl.tensor, pairs: tl.tensor, logs: tl.tensor, states: tl.tensor, TILE: tl.constexpr
) -> tl.tensor:
    """It goes a row at a time, as a second tile would not fit into the registers."""
    top, sums = tl.full([TILE], _CLOSED, tl.float32), tl.zeros([TILE], tl.float32)
    for other in range(states):
        terms = _from_one(transitions, pairs, logs, other, TILE)
        higher = tl.maximum(top, terms)
        shift = tl.where(higher == _CLOSED, 0.0, higher)
        top, sums = higher, sums * tl.exp(top - shift) + tl.exp(terms - shift)
    return _log(sums) + top


@triton.jit(do_not_specialize=[*_INPUTS, "totals", "alphas", "first_pass"])
def forward(
    totals: tl.tensor,  # [3, rows]: log Z by pass, and the row's tokens
    alphas: tl.tensor,  # [passes, tokens, states]
    first_pass: tl.tensor,
    emissions: tl.tensor,
    mask: tl.tensor,
    ids: tl.tensor,
    sets: tl.tensor,
    offsets: tl.tensor,
    transitions: tl.tensor,
    start: tl.tensor,
    end: tl.tensor,
    structure: tl.tensor,
    rows: tl.tensor,
    length: tl.tensor,
    states: tl.tensor,
    score_row: tl.tensor,
    score_time: tl.tensor,
    score_state: tl.tensor,
    mask_row: tl.tensor,
    mask_time: tl.tensor,
    id_row: tl.tensor,
    id_time: tl.tensor,
    set_row: tl.tensor,
    set_time: tl.tensor,
    set_label: tl.tensor,
    MASK: tl.constexpr,
    IDS: tl.constexpr,
    SETS: tl.constexpr,
    PACKED: tl.constexpr,
    TILE: tl.constexpr,
) -> None:
    """Run the recurrence at the top of this file, and keep each step's alpha for the way back.

    The grid is rows by passes: pass 0 is free, and pass 1 is restricted to the gold labels.
    """
    row, restricted = tl.program_id(0).to(tl.int64), tl.program_id(1) + first_pass
    state, steps = tl.arange(0, TILE), (score_time, mask_time, id_time, set_time)
    label = tl.load(structure + state)
    pairs = structure + 3 * TILE
    moves = _moves(transitions, pairs, TILE)
    top = _peak(tl.max(moves, 1), 0)
    factors = tl.exp(moves - top)
    inputs = (
        emissions + row * score_row + state * tl.cast(score_state, tl.int64),
        mask + row * mask_row,
        ids + row * id_row,
        sets + row * set_row + label * set_label,
    )
    first, count, base = _bounds(offsets, row, length, PACKED)
    base += tl.program_id(1) * (
        tl.cast(length, tl.int64) if PACKED else tl.cast(rows, tl.int64) * length
    )

    logs, tokens = _scores_at(start, structure + TILE + state), 0
    scale = tl.zeros([], tl.float64)
    coming, later = _position(inputs, steps, label, first, count > 0, restricted, MASK, IDS, SETS)
    for step in range(count):
        present, scores, t = coming, later, first + step
        coming, later = _position(
            inputs, steps, label, t + 1, step + 1 < count, restricted, MASK, IDS, SETS
        )
        if present:
            if tokens > 0:
                sums = tl.sum(factors * tl.exp(logs)[:, None], 0)
                if _is_unsafe(sums, scores > _CLOSED):
                    logs = _in_log_space(transitions, pairs, logs, states, TILE)
                else:
                    logs = _log(sums) + top
            logs += scores
            peak = _peak(logs, 0)
            logs -= peak
            scale += peak.to(tl.float64)
            tokens += 1
            tl.store(alphas + (base + t) * states + state, logs, label >= 0)
    logs += _scores_at(end, structure + 2 * TILE + state)
    last = _peak(logs, 0)
    scale += last.to(tl.float64) + _log(tl.sum(tl.exp(logs - last), 0)).to(tl.float64)
    tl.store(totals + restricted * rows + row, tl.where(tokens > 0, scale, 0.0))
    tl.store(totals + 2 * rows + row, tokens, tl.program_id(1) == 0)


@triton.jit(
    do_not_specialize=[
        *_INPUTS,
        "by_token",
        "shared",
        "alphas",
        "weights",
        "weight_row",
        "first_pass",
    ]
)
def gradients(
    by_token: tl.tensor,  # like alphas
    shared: tl.tensor,  # [programs, passes, 2, states + 2, states]: [to, from], start, end
    alphas: tl.tensor,
    weights: tl.tensor,
    weight_row: tl.tensor,
    factor: tl.tensor,
    first_pass: tl.tensor,
    emissions: tl.tensor,
    mask: tl.tensor,
    ids: tl.tensor,
    sets: tl.tensor,
    offsets: tl.tensor,
    transitions: tl.tensor,
    start: tl.tensor,
    end: tl.tensor,
    structure: tl.tensor,
    rows: tl.tensor,
    length: tl.tensor,
    states: tl.tensor,
    score_row: tl.tensor,
    score_time: tl.tensor,
    score_state: tl.tensor,
    mask_row: tl.tensor,
    mask_time: tl.tensor,
    id_row: tl.tensor,
    id_time: tl.tensor,
    set_row: tl.tensor,
    set_time: tl.tensor,
    set_label: tl.tensor,
    MASK: tl.constexpr,
    IDS: tl.constexpr,
    SETS: tl.constexpr,
    PACKED: tl.constexpr,
    TILE: tl.constexpr,
) -> None:
    """Each position's posterior is normalised on its own, so no log-scale is needed."""
    restricted = tl.program_id(1) + first_pass
    state, steps = tl.arange(0, TILE), (score_time, mask_time, id_time, set_time)
    label = tl.load(structure + state)
    pairs = structure + (3 + TILE) * TILE
    moves = _moves(transitions, pairs, TILE)
    factors = tl.exp(moves - _peak(tl.max(moves, 1), 0))
    ends = _scores_at(end, structure + 2 * TILE + state)
    counts = tl.zeros([TILE, TILE], tl.float32)
    shared += (tl.program_id(0) * tl.num_programs(1) + tl.program_id(1)) * 2 * (states + 2) * states
    by_logs = shared + (states + 2) * states  # Steps in log space add their counts here.
    for other in range(states + 2):
        tl.store(by_logs + other * states + state, 0.0, label >= 0)
    tl.debug_barrier()
    openings, closings = tl.zeros([TILE], tl.float32), tl.zeros([TILE], tl.float32)
    for number in range(tl.program_id(0), rows, tl.num_programs(0)):
        row = tl.cast(number, tl.int64)
        inputs = (
            emissions + row * score_row + state * tl.cast(score_state, tl.int64),
            mask + row * mask_row,
            ids + row * id_row,
            sets + row * set_row + label * set_label,
        )
        first, count, base = _bounds(offsets, row, length, PACKED)
        base += tl.program_id(1) * (
            tl.cast(length, tl.int64) if PACKED else tl.cast(rows, tl.int64) * length
        )
        weight = tl.load(weights + row * weight_row).to(tl.float32) * factor * (1 - 2 * restricted)

        ahead, tokens, posterior, last = ends, 0, tl.zeros([TILE], tl.float32), first + count - 1
        coming, later = _position(
            inputs, steps, label, last, count > 0, restricted, MASK, IDS, SETS
        )
        for step in range(count):
            present, scores, t = coming, later, last - step
            coming, later = _position(
                inputs, steps, label, t - 1, step + 1 < count, restricted, MASK, IDS, SETS
            )
            cells = (base + t) * states + state
            alpha = tl.load(alphas + cells, tl.where(present, label, -1) >= 0, _CLOSED)
            if present:
                if tokens > 0:
                    shares = tl.exp(ahead)
                    sums = tl.sum(factors * shares[:, None], 0)
                    if _is_unsafe(sums, alpha > _CLOSED):
                        beta = _in_log_space(transitions, pairs, ahead, states, TILE)
                        posterior = weight * _softmax(alpha + beta)
                        shift = tl.where(beta == _CLOSED, 0.0, beta)
                        for other in range(states):
                            share = tl.exp(
                                _from_one(transitions, pairs, ahead, other, TILE) - shift
                            )
                            line = by_logs + other * states + state
                            tl.store(
                                line, tl.load(line, label >= 0) + posterior * share, label >= 0
                            )
                        tl.debug_barrier()
                        ahead = beta
                    else:
                        ahead = _log(sums)
                        posterior = weight * _softmax(alpha + ahead)
                        each = posterior / tl.maximum(sums, _SMALLEST_SUM)
                        counts += shares[:, None] * each[None, :]  # The factors come at the end.
                else:
                    posterior = weight * _softmax(alpha + ahead)
                    closings += posterior
                ahead = tl.where(alpha == _CLOSED, _CLOSED, ahead + scores)
                ahead -= _peak(ahead, 0)
                tokens += 1
            tl.store(by_token + cells, tl.where(present, posterior, 0.0), label >= 0)
        openings += posterior
    tile = shared + state[:, None] * states + state[None, :]
    real = (state < states)[:, None] & (state < states)[None, :]
    tl.store(tile, counts * factors, real)
    tl.store(shared + states * states + state, openings, state < states)
    tl.store(shared + (states + 1) * states + state, closings, state < states)


@triton.jit
def _usable(scores: tl.tensor) -> tl.tensor:
    """Zero in place of NaN and +inf, so that a broken row still gets well-formed labels."""
    return tl.where(scores < float("inf"), scores, 0.0)


@triton.jit(do_not_specialize=[*_INPUTS, "path", "found", "pointers"])
def best_path(
    path: tl.tensor,  # [tokens]: states if PACKED, or else labels
    found: tl.tensor,  # [rows]: 0, or -inf where there is no path
    pointers: tl.tensor,  # [tokens, states]
    emissions: tl.tensor,
    mask: tl.tensor,
    ids: tl.tensor,
    sets: tl.tensor,
    offsets: tl.tensor,
    transitions: tl.tensor,
    start: tl.tensor,
    end: tl.tensor,
    structure: tl.tensor,
    rows: tl.tensor,
    length: tl.tensor,
    states: tl.tensor,
    score_row: tl.tensor,
    score_time: tl.tensor,
    score_state: tl.tensor,
    mask_row: tl.tensor,
    mask_time: tl.tensor,
    id_row: tl.tensor,
    id_time: tl.tensor,
    set_row: tl.tensor,
    set_time: tl.tensor,
    set_label: tl.tensor,
    MASK: tl.constexpr,
    IDS: tl.constexpr,
    SETS: tl.constexpr,
    PACKED: tl.constexpr,
    TILE: tl.constexpr,
) -> None:
    """Viterbi, with a byte for each back-pointer:

    best[s] = emission[s] + max over r of (transition[r, s] + best[r])
    """
    row = tl.program_id(0).to(tl.int64)
    state, steps = tl.arange(0, TILE), (score_time, mask_time, id_time, set_time)
    label = tl.load(structure + state)
    moves = _usable(_moves(transitions, structure + 3 * TILE, TILE))
    inputs = (
        emissions + row * score_row + state * tl.cast(score_state, tl.int64),
        mask + row * mask_row,
        ids + row * id_row,
        sets + row * set_row + label * set_label,
    )
    first, count, base = _bounds(offsets, row, length, PACKED)

    best, tokens = _usable(_scores_at(start, structure + TILE + state)), 0
    coming, later = _position(inputs, steps, label, first, count > 0, 1, MASK, IDS, SETS)
    for step in range(count):
        present, scores, t = coming, later, first + step
        coming, later = _position(inputs, steps, label, t + 1, step + 1 < count, 1, MASK, IDS, SETS)
        source = state
        if present:
            if tokens > 0:
                best, source = tl.max(moves + best[:, None], 0, return_indices=True)
            best += _usable(scores)
            best -= _peak(best, 0)
            tokens += 1
        tl.store(pointers + (base + t) * states + state, source.to(tl.uint8), label >= 0)
    best += _usable(_scores_at(end, structure + 2 * TILE + state))
    score, here = tl.max(best, 0, return_indices=True)
    tl.store(found + row, tl.where((tokens > 0) & (score == _CLOSED), _CLOSED, 0.0))

    tl.debug_barrier()  # The way back reads what other threads have stored.
    for step in range(count):
        t = first + count - 1 - step
        present, _ = _position(inputs, steps, label, t, step < count, 1, MASK, IDS, SETS)
        sources = tl.load(pointers + (base + t) * states + state, label >= 0, 0).to(tl.int32)
        answer = here if PACKED else tl.sum(tl.where(state == here, label, 0), 0)
        tl.store(path + base + t, tl.where(present, answer, _IGNORE))
        here = tl.sum(tl.where(state == here, sources, 0), 0)
