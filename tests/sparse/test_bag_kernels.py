import numpy as np
import pytest

from torch_ldcrf.features.bags import ONES, Bags
from torch_ldcrf.ragged import starts_of
from torch_ldcrf.sparse.bag_kernels import add_rows


@pytest.mark.parametrize("valued", [False, True])
def test_sums_of_rows_at_every_width_touch_only_their_targets(valued):
    rng = np.random.default_rng(0)
    starts, targets = starts_of(rng.integers(5, size=40)), np.arange(1, 80, 2, dtype=np.int32)
    values = rng.random(starts[-1], np.float32) if valued else ONES
    bags = Bags(starts, rng.integers(9, size=starts[-1], dtype=np.int32), values)
    for width in range(1, 70):
        table, out = rng.random((9, width), np.float32), rng.random((81, width), np.float32)
        expected = out.copy()
        np.add.at(expected, targets[bags.owners()], bags.filled_values()[:, None] * table[bags.ids])
        add_rows(bags, table, out, targets)
        np.testing.assert_allclose(out, expected, rtol=1e-5)
