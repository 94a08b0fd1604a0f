"""Each vector operation against NumPy, at places that are not aligned."""

import numba
import numpy as np
import pytest

from torch_ldcrf.native import python_objects as objects
from torch_ldcrf.native import registers, simd
from torch_ldcrf.native.simd import LANES, SHORT, load, store

GUARD = 7.0  # in memory that must not be touched


def floats(count, seed=0):
    return np.random.default_rng(seed).normal(size=count).astype(np.float32)


def test_arithmetic():
    @numba.njit
    def run(x, out):
        a, b = load(x, 1), load(x, 20)
        store(out, 0, (a + b) * (a - b) / simd.splat(np.float32(3)))
        store(out, 16, simd.fma(a, b, a))
        store(out, 32, simd.maximum(a, b))
        store(out, 48, simd.if_greater(a, b, a * a, b))
        store(out, 64, simd.sqrt(a * a))
        return simd.total(b), simd.total(simd.load_short(x, 20) * simd.splat_short(np.float32(2)))

    x, out = floats(40), np.zeros((5, LANES), np.float32)
    x[3] = np.nan  # It is never the greater one.
    totals, a, b = run(x, out), x[1:17], x[20:36]
    expected = [(a + b) * (a - b) / 3, a * b + a, np.fmax(a, b), np.where(a > b, a * a, b), abs(a)]
    np.testing.assert_allclose(out, expected, rtol=1e-5, atol=1e-6)
    assert totals == pytest.approx([b.sum(), 2 * b[:SHORT].sum()], abs=1e-5)


def test_exp_has_float32_precision_over_its_range():
    @numba.njit
    def run(x):
        for i in range(0, len(x), LANES):
            store(x, i, simd.exp(load(x, i)))

    x = np.linspace(-87, 87, 1000 * LANES, dtype=np.float32)
    expected = np.exp(x.astype(float))
    run(x)
    np.testing.assert_allclose(x, expected, rtol=3e-7)


def test_partial_vectors_touch_only_their_lanes():
    @numba.njit
    def run(x, count, whole, part):
        store(whole, 0, simd.load_first(x, 1, count))
        simd.store_first(part, 1, count, load(x, 1))

    x = floats(20)
    for count in range(LANES + 1):
        whole, part = np.full(LANES, GUARD, np.float32), np.full(20, GUARD, np.float32)
        run(x, count, whole, part)
        assert whole.tolist() == [*x[1 : 1 + count], *[0] * (LANES - count)]
        assert part.tolist() == [GUARD, *x[1 : 1 + count], *[GUARD] * (19 - count)]


def test_transpose_and_flat_indices():
    @numba.njit
    def run(x):
        simd.transpose(x, LANES)
        simd.put(x, 1, simd.at(x, LANES + 1))
        simd.add_to(x, 2, np.float32(1))

    x = floats(17 * LANES).reshape(17, LANES)
    expected = np.vstack([x[:1], x[1:].T])
    expected[0, 1:3] = x[2, 0], x[0, 2] + 1
    run(x)
    assert np.array_equal(x, expected)


@pytest.mark.parametrize("width", range(17, 25))
def test_overlapping_registers_add_each_float_once(width):
    x, out = floats(64), np.full(32, GUARD, np.float32)
    add_two_rows(x, out, width)
    expected = np.full(32, GUARD)
    expected[1 : 1 + width] += 2 * x[3 : 3 + width] - x[30 : 30 + width]
    np.testing.assert_allclose(out, expected, rtol=1e-6)


@numba.njit
def add_two_rows(x, out, width):
    held = registers.plus_scaled(registers.zeros(3, 8), np.float32(2), x, 3, width)
    held = registers.plus_scaled(held, np.float32(-1), x, 30, width)
    registers.add_registers(held, out, 1, width)


@pytest.mark.skipif(not objects.IS_USABLE, reason="needs CPython with a GIL")
def test_python_objects_are_read_and_their_errors_cleared():
    @numba.njit
    def run(items, cells):
        objects.dict_next(objects.list_item(items, 0), cells, 0)
        text = objects.utf8_of(cells[1], cells, 3)
        found = objects.list_size(items), objects.byte_at(text + 1), objects.float_of(cells[2])
        had_none = objects.took_error()
        failed = objects.utf8_of(objects.list_item(items, 1), cells, 0) == 0
        return found, objects.type_of(cells[1]), (had_none, failed, objects.took_error())

    items, cells = [{"né": 2.5}, "\ud800"], np.zeros(4, np.int64)
    assert run(id(items), cells) == ((2, "né".encode()[1], 2.5), id(str), (False, True, True))
    assert cells[3] == len("né".encode())
