"""The timeline of recordings."""

import re
from itertools import groupby
from pathlib import Path
from xml.etree import ElementTree

import numpy as np
import pytest
from recordings_for_tests import QUICK, as_csv, tones

from torch_ldcrf import train

MARKUP = "<img src=x>&"


def drawings(ldcrf, data):
    ldcrf("inspect", "run", data, "--html", "page.html")
    page = Path("page.html").read_text("utf-8")
    assert "<img" not in page
    return [ElementTree.fromstring(svg) for svg in re.findall("<svg.*?</svg>", page)]


def bands(drawing):
    """For each band, the label of each frame, as the rectangles' tooltips give them."""
    found = []
    for _, shapes in groupby(drawing.iter("rect"), lambda shape: shape.get("y")):
        tips = [re.fullmatch(r"(.*): frames (\d+) to (\d+)", shape[0].text) for shape in shapes]
        found.append([tip[1] for tip in tips for _ in range(int(tip[2]), int(tip[3]) + 1)])
    return found


@pytest.mark.parametrize("keys", [QUICK, {"network": "none"}], ids=["network", "linear"])
def test_it_shows_the_channels_the_labels_and_the_states(ldcrf, keys):
    X, y = tones(0)
    y = [[label.replace("low", MARKUP) for label in row] for row in y]
    X[0, 100:120, 1] = np.nan
    Path("a.csv").write_text(as_csv(X, y).replace("s1", "<img>"))
    tagger = train("a.csv", out="run", states=2, **keys)
    found = drawings(ldcrf, "a.csv")
    for drawing, gold, predicted in zip(found, y, tagger.tag(X), strict=True):
        shown_gold, shown, states = bands(drawing)
        assert (shown_gold, shown) == (gold, predicted)
        assert [state.rpartition(".")[0] for state in states] == predicted
    lines = [path.get("d") for path in found[0].iter("path")]
    assert [line.count("M") for line in lines[:2]] == [1, 1]  # as the model saw them, with no gap
    assert not re.search(r"\bword|token|sentence", ldcrf("inspect", "run", "a.csv").out)

    Path("bare.csv").write_text(re.sub(",[^,]*\n", "\n", Path("a.csv").read_text()))
    assert bands(drawings(ldcrf, "bare.csv")[0]) == bands(found[0])[1:]


def test_a_page_of_a_long_and_restless_recording_stays_small(ldcrf):
    noise = np.random.default_rng(0).normal(size=(1, 60_000, 1)).round(2)
    Path("a.csv").write_text(as_csv(noise, np.where(noise[..., 0] > 0, "up", "down")))
    train("a.csv", out="run", network="none", max_iter=3)
    drawings(ldcrf, "a.csv")
    assert Path("page.html").stat().st_size < 3_000_000
