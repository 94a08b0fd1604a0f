"""What a network reads of a channel."""

import numpy as np
import pytest
import torch
from recordings_for_tests import QUICK, tones

from torch_ldcrf import LDCRFError, Tagger, train
from torch_ldcrf.data.in_memory.tokens import labelled_from
from torch_ldcrf.features.channels import Channels

KINDS = ["readings", "centred", "steps"]


def block_of(*recordings):
    rows = [np.asarray(one, float) for one in recordings]
    return labelled_from(rows, [["a"] * len(one) for one in rows], ["x"])


def test_each_kind_is_what_its_name_says_in_recordings_of_any_length():
    random = np.random.default_rng(0)
    recordings = [random.normal(level, size=n) for level, n in [(50, 1), (-9, 2), (3, 40)]]
    found = Channels([0], [0], [1], KINDS, [[1]] * 3, radius=3).of(block_of(*recordings))
    expected = [
        [x[t], x[t] - x[max(t - 3, 0) : t + 4].mean(), x[t] - x[max(t - 1, 0)]]
        for x in recordings
        for t in range(len(x))
    ]
    np.testing.assert_allclose(found, expected, atol=1e-5)


def test_a_piece_is_centred_as_the_whole_is_away_from_its_ends():
    x = np.random.default_rng(0).normal(size=3000) + np.linspace(0, 20, 3000)
    channels = Channels.measured([block_of(x)], [0], ["centred", "steps"], run_length=5)
    whole, piece = channels.of(block_of(x)), channels.of(block_of(x[1000:2000]))
    np.testing.assert_allclose(piece[80:-80], whole[1080:1920], atol=1e-4)


@pytest.mark.parametrize("share_in_motion", [1, 0.01])
def test_one_wild_value_sets_no_scale(share_in_motion):
    random = np.random.default_rng(0)
    clean = random.normal(size=5000) * (random.random(5000) < share_in_motion)
    spoiled = np.where(np.arange(5000) == 77, 1e7, clean)
    first, second = (Channels.measured([block_of(x)], [0], KINDS, 5) for x in (clean, spoiled))
    sizes = [np.multiply(own.scales, own.deviations) for own in (first, second)]
    np.testing.assert_allclose(*sizes, rtol=0.15)


def test_a_model_keeps_its_inputs_and_so_does_a_run_that_starts_from_it(tmp_path):
    X, y = tones(0)
    tagger = train(X, y, **QUICK, inputs=["centred", "steps"])
    tagger.save(path := tmp_path / "model")
    assert Tagger.load(path).decode(X) == tagger.decode(X)
    assert train(*tones(1), init_from=path, max_iter=0).decode(X) == tagger.decode(X)
    with pytest.raises(LDCRFError, match=r"model\.inputs unset"):
        train(X, y, init_from=path, inputs="steps")


def test_an_update_in_shares_is_the_update_of_all_its_pieces():
    one, three = (train(*tones(0), **QUICK | {"max_iter": 1}, threads=n) for n in (1, 3))
    torch.testing.assert_close(one.model.weights, three.model.weights, atol=2e-3, rtol=0)
