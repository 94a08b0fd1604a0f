"""Readings get right labels, or a refusal that names the channel."""

import re

import numpy as np
import pandas as pd
import pytest

from torch_ldcrf import LDCRFError, Tagger, select, train
from torch_ldcrf.data.sentences import Column, Sentences
from torch_ldcrf.features import spreads

NAMES = ["x", "idle"]


def recordings(seed):
    """x is near 0 at rest, and shakes around 4 in motion. The other channel says nothing."""
    random = np.random.default_rng(seed)
    y = np.repeat([(np.arange(6) + i) % 2 for i in range(6)], 12, axis=1)
    X = random.normal(size=(*y.shape, 2))
    X[..., 0] = np.where(y, 4 + X[..., 0], 0.05 * X[..., 0])
    return X, y


X, Y = recordings(1)


@pytest.fixture(scope="module", params=["none", "local"])
def tagger(request, tmp_path_factory):
    training, labels = recordings(0)
    training[2, 3, 0] = -9999
    keys = {"max_iter": 2} if request.param == "local" else {}
    path = tmp_path_factory.mktemp("units") / "model"
    train(training, labels, columns=NAMES, network=request.param, **keys).save(path)
    return Tagger.load(path)


def test_one_wild_reading_spoils_neither_training_nor_tagging(tagger):
    wild = X.copy()
    wild[1, 20, 0] = -9999
    assert tagger.evaluate(X, Y).accuracy > 97
    assert tagger.evaluate(wild, Y).accuracy > 94


@pytest.mark.parametrize(("factor", "shift"), [(1e-3, 0), (1e-6, 0), (1e3, 0), (1, 273), (1, -20)])
def test_another_unit_or_level_is_refused_in_every_call(tagger, factor, shift):
    other = X.copy()
    other[3, :, 0] = factor * other[3, :, 0] + shift
    tagger.tag(X)
    calls = [tagger.tag, tagger.segments, tagger.marginals, tagger.nbest, tagger.entropy]
    calls += [
        lambda a: tagger.evaluate(a, Y),
        lambda a: select(tagger, a),
        lambda a: tagger.tag(a.tolist()),
    ]
    for call in calls:
        with pytest.raises(LDCRFError, match=r"recording 3.*'x' has the range \S+ to .* it had -0"):
            call(other)


@pytest.mark.parametrize("size", [1, 0.01, 0])
def test_a_quiet_recording_is_not_refused(tagger, size):
    quiet = X[:1].copy()
    quiet[0, :, 0] = 0.05 * size * X[0, :, 1]
    assert set(tagger.tag(quiet)[0]) == {"0"}


def test_livelier_movement_is_tagged_up_to_a_point():
    shaking = np.where(Y, 1, 0.05) * X[..., 1]
    linear = train(shaking, Y, templates=["bias", "*[0]|steps:8"])
    assert linear.evaluate(np.where(Y, 6.5, 1) * shaking, Y).accuracy > 85
    with pytest.raises(LDCRFError, match="range"):
        linear.tag(np.where(Y, 30, 1) * shaking)


def test_a_smoother_sensor_is_not_taken_for_a_smaller_unit():
    """One lively recording widens the range of training, so that the others look small in it."""
    y = np.tile(np.arange(400) % 100 < 50, (5, 1))
    noise = np.random.default_rng(0).normal(size=y.shape)
    training = y + 0.02 * noise
    training[0] += 6 * (np.arange(400) % 100 == 25)
    linear = train(training, y, templates=["bias", "*[0]|z"])
    smooth = 0.2 + 0.6 * y + 0.004 * noise
    assert linear.evaluate(smooth, y).accuracy > 99
    with pytest.raises(LDCRFError, match="the channel 'c0' has the range"):
        linear.tag(training[1:] / 6)


def test_a_channel_that_changes_no_label_may_lie_anywhere():
    linear = train(*recordings(0), columns=NAMES, templates=["bias", "x[0]|z"])
    assert linear.tag(X + np.array([0, 500])) == linear.tag(X)


def test_the_commands_refuse_them_with_file_and_line(ldcrf):
    for name, factor in [("a.csv", 1), ("b.csv", 1000)]:
        frame = pd.DataFrame(factor * X[0], columns=NAMES).assign(label=Y[0])
        frame.to_csv(name, index=False)
    said = ldcrf("train", "--train", "a.csv", "--test", "b.csv", "--out", "run", status=1).err
    for message in (said, ldcrf("decode", "run", "b.csv", status=1).err):
        assert re.search(r"b.csv:2: in this recording the channel 'x'", message)


@pytest.mark.parametrize(
    ("others", "is_kept"), [([-9999.0] * 30, False), ([1e6], False), ([8.0, -9.0, 30.0], True)]
)
def test_which_readings_set_a_channels_scale(others, is_kept):
    usual = np.random.default_rng(0).normal(size=300)
    readings = np.append(usual, others)
    block = Sentences([Column.of_numbers(readings)], np.array([0, len(readings)]))
    (found,) = spreads.of_columns([block], [0])
    assert found.deviation == pytest.approx((readings if is_kept else usual).std(), rel=1e-5)


@pytest.mark.parametrize(("factor", "shift"), [(1e-3, 0), (1, 0.8)])
def test_a_spiky_signal_is_refused_although_it_stays_in_range(factor, shift):
    random = np.random.default_rng(0)
    y = np.tile(np.arange(600) % 60 < 3, (4, 1))
    beats = (y + 0.01 * random.normal(size=y.shape)).round(2)
    beats[0, 70:100] = 0.001 * (np.arange(30) == 15)  # A flat stretch is the quietest.
    linear = train(beats, y, network="none")
    assert linear.evaluate(beats, y).accuracy > 99
    with pytest.raises(LDCRFError, match="the channel 'c0' has the range"):
        linear.tag(factor * beats[1:] + shift)
