"""The route that users take on a GPU, with no backend forced. The kernels are interpreted."""

import copy
import logging
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st

from torch_ldcrf import LDCRFError, LDCRFHead, Tagger
from torch_ldcrf.features.bags import Bags
from torch_ldcrf.lattice.backends import placement, self_check
from torch_ldcrf.nn.model.batch import BagTensors
from torch_ldcrf.ragged import starts_of

pytest.importorskip("triton")

from benchmarks.device_counter import DEVICE, counting

pytestmark = [
    pytest.mark.skipif(torch.cuda.is_available(), reason="the counter needs Triton's interpreter"),
    pytest.mark.filterwarnings("error:the Triton kernels failed"),
    pytest.mark.filterwarnings("ignore::RuntimeWarning"),  # from the interpreter's NumPy
]
ROOT = Path(__file__).parents[2]
BIO = ["O", "B-X", "I-X"]
X = [["Ada", "Lund", "left"], ["Ivo", "sailed"]]
Y = [["B-X", "I-X", "O"], ["B-X", "O"]]


@pytest.fixture(autouse=True)
def _unchecked(monkeypatch):
    monkeypatch.setattr(self_check, "_passed", set())
    monkeypatch.setattr(self_check, "_failed", set())


def launched(costs):
    return [kernel.__name__ for kernel, *_ in costs.launches]


@pytest.mark.parametrize("keys", [{}, {"bioes": True}, {"order": 2}])
def test_the_training_script_runs_on_the_kernels_and_gives_the_cpus_answers(keys):
    tagger = Tagger.untrained(X, Y, states=2, **keys)
    model, batch = tagger.model, tagger.encode(X, Y)
    expected = model.loss(batch).item(), tagger.tag(X, "exact")
    with counting(*model.parameters()) as costs:
        batch = batch.to(DEVICE)
        model.loss(batch).backward()
        costs.reset()
        (loss := model.loss(batch)).backward()
        assert launched(costs)
        assert not costs.waits
        assert keys.get("order") or not costs.operations["upload"]
        costs.reset()
        assert (loss.item(), tagger.tag(X, "exact")) == (pytest.approx(expected[0]), expected[1])
        assert "sweep" in launched(costs)


@settings(max_examples=4)
@given(
    st.lists(st.booleans(), min_size=9, max_size=9),
    st.integers(0, 2),
    st.sampled_from([torch.float32, torch.float64]),
    st.booleans(),
)
def test_no_rules_make_a_right_kernel_fail_its_check(pairs, first, dtype, has_mask):
    """A row must go round the labels, so it has no path of one or two positions."""
    rules = np.reshape(pairs, (3, 3)) & np.eye(3, dtype=bool) | np.roll(np.eye(3, dtype=bool), 1, 1)
    ends = {"allowed_start": np.arange(3) == first, "allowed_end": np.arange(3) == (first + 2) % 3}
    head = LDCRFHead(3, 2, constraints=rules, **ends).to(dtype)
    scores = torch.randn(1, 3, 6, dtype=dtype, requires_grad=True)
    labels = (first + torch.arange(3))[None] % 3
    mask = torch.ones(1, 3) if has_mask else None
    expected = head.loss(scores, labels, mask).item()
    with counting(scores, labels, mask, *head.parameters()) as costs:
        for decoder in ("exact", "bhp"):
            assert head.decode(scores, mask, decoder).labels.tolist() == labels.tolist()
        costs.reset()
        (loss := head.loss(scores, labels, mask)).backward()
        assert launched(costs)
    assert loss.item() == pytest.approx(expected, abs=1e-4)


@pytest.mark.filterwarnings("default:the Triton kernels failed")
def test_a_failed_check_leaves_other_calls_their_kernels(monkeypatch):
    from torch_ldcrf.lattice.backends.cuda.on_chip import Chain

    head, scores, labels = LDCRFHead(3), torch.randn(1, 3, 3), torch.zeros(1, 3).long()
    expected = head.decode(scores).labels.tolist()
    monkeypatch.setattr(Chain, "best_path", lambda chain: 1 / 0)
    with counting(scores, labels, *head.parameters()) as costs:
        with pytest.warns(UserWarning, match="division by zero") as warned:
            assert head.decode(scores).labels.tolist() == expected
        assert len(warned) == 1
        head.loss(scores, labels)
        costs.reset()
        head.loss(scores, labels)
        assert launched(costs) == ["forward"]


@pytest.mark.parametrize("has_values", [False, True])
def test_no_bag_is_long_and_their_sums_are_right(has_values):
    sizes = [0, 70_000, 1, 256, 0, 257, 0]
    random = np.random.default_rng(0)
    bags = Bags(starts_of(sizes), random.integers(5, size=sum(sizes), dtype=np.int32))
    if has_values:
        bags = bags._replace(values=random.random(sum(sizes), np.float32))
    table = random.standard_normal((5, 2))
    expected = np.zeros((len(sizes), 2))
    np.add.at(expected, bags.owners(), table[bags.ids] * bags.filled_values()[:, None])
    level = BagTensors.of(bags, torch.device("cpu"))
    np.testing.assert_allclose(level.sum_rows(torch.from_numpy(table)), expected)
    while level is not None:
        assert level.starts.diff().max() <= 256
        level = level.parts


@pytest.mark.parametrize(
    ("rows", "length", "labels", "stays"),
    [(1, 20_000, 9, False), (2, 200, 70, False), (32, 128, 9, True), (64, 2000, 9, True)],
)
def test_the_cpu_takes_a_batch_that_a_few_blocks_would_walk(rows, length, labels, stays, caplog):
    head = LDCRFHead(labels, 2)
    gold = torch.randint(labels, (rows, length))
    scores = (9 * torch.eye(labels).repeat_interleave(2, 1)[gold]).requires_grad_()
    expected = head.loss(scores, gold).item()
    small = scores[:1, :1].detach().clone(), gold[:1, :1].clone()
    placement._say_once.cache_clear()
    with (
        counting(scores, gold, small, *head.parameters()) as costs,
        caplog.at_level(logging.INFO, "torch_ldcrf"),
    ):
        if stays:
            head.loss(*small)
        costs.runs_kernels = False
        (loss := head.loss(scores, gold)).backward()
        if not stays:
            assert loss.item() == pytest.approx(expected, rel=1e-5)
            assert head.decode(scores, decoder="bhp").labels.tolist() == gold.tolist()
            with torch.no_grad():
                assert head(scores).marginals.argmax(2).tolist() == gold.tolist()
    assert bool(costs.launches) == stays
    assert caplog.text.count("runs on the CPU") == (not stays)


def bad_batch():
    return LDCRFHead(labels=BIO), torch.randn(2, 3, 3), torch.tensor([[0, 1, 2], [0, 2, 0]])


@pytest.mark.parametrize(
    "then",
    [
        lambda head, scores, labels: head.loss(scores, labels),
        lambda head, scores, labels: head.decode(scores),
        lambda head, scores, labels: head(scores),
        lambda head, scores, labels: head.chunks(scores, labels),
        lambda head, scores, labels: torch.optim.SGD(head.parameters(), 1.0).step(),
    ],
    ids=["loss", "decode", "forward", "chunks", "step"],
)
def test_a_forbidden_label_is_refused_next_though_it_was_overwritten(then):
    head, scores, labels = bad_batch()
    mask, before = torch.ones(2, 3).bool(), copy.deepcopy(head.state_dict())
    with counting(scores, labels, mask, *head.parameters()) as costs:
        for _ in range(2):  # The first call is checked at once.
            head.loss(scores, 0 * labels, mask)
        costs.reset()
        head.loss(scores, labels, mask).backward()
        assert (costs.waits.total(), costs.events_awaited) == (0, 1)
        labels.zero_(), mask.zero_(), scores.zero_()
        with pytest.raises(LDCRFError, match="row 1, position 1: label 2 cannot follow"):
            then(head, scores, labels)
        head.zero_grad()
        then(head, scores, labels)
    torch.testing.assert_close(head.state_dict(), before)


@pytest.mark.parametrize("call", ["loss", "decode"])
def test_so_is_an_additive_mask(call):
    head, scores, _ = bad_batch()
    labels, mask = torch.tensor([[0, 0, -100]] * 2), torch.ones(2, 3)
    arguments = (scores, labels, mask) if call == "loss" else (scores, mask)
    with counting(scores, labels, mask, *head.parameters()) as costs:
        for _ in range(2):
            getattr(head, call)(*arguments)
        mask[1].copy_(scores.new_tensor([0, 0, -1e4]))
        costs.reset()
        getattr(head, call)(*arguments)
        assert (costs.waits.total(), costs.events_awaited) == (0, 1)
        mask.fill_(1)
        with pytest.raises(LDCRFError, match="the mask holds -10000"):
            head.decode(scores)


@pytest.mark.parametrize(("label", "message"), [(2, "row 1: no labelling"), (7, "label 7 is not")])
def test_so_are_allowed_labels(label, message):
    head, scores, allowed = bad_batch()
    allowed[1, 1] = label
    with counting(scores, allowed, *head.parameters()):
        head.decode(scores)
        found = head.decode(scores, allowed=allowed)
        assert (found.log_prob[1].item(), found.proven.tolist()) == (-np.inf, [True, False])
        allowed.zero_()
        with pytest.raises(LDCRFError, match=message):
            head.decode(scores)


@pytest.mark.parametrize("is_first_call", [True, False])
@pytest.mark.parametrize("kind", [torch.optim.LBFGS, torch.optim.SGD])
def test_a_closures_forbidden_label_changes_no_weight(kind, is_first_call):
    head, scores, labels = bad_batch()
    before = copy.deepcopy(head.state_dict())

    def closure():
        (loss := head.loss(scores, labels)).backward()
        return loss

    with counting(scores, labels, *head.parameters()):
        if not is_first_call:
            head.loss(scores, 0 * labels)
        with pytest.raises(LDCRFError, match="label 2 cannot follow"):
            kind(head.parameters(), lr=1.0).step(closure)
    torch.testing.assert_close(head.state_dict(), before)


def test_scores_that_are_not_finite_give_no_error_later():
    head, scores, labels = bad_batch()
    scores[0, 1] = torch.nan
    with counting(scores, labels.zero_(), *head.parameters()):
        assert [head.loss(scores, labels).isnan().item() for _ in range(2)] == [True, True]


LAST_BATCH = """
import multiprocessing, sys, torch
from benchmarks.device_counter import counting
from torch_ldcrf import LDCRFHead

def work():
    head, scores, labels = LDCRFHead(3), torch.randn(1, 2, 3), torch.tensor([[0, 5]])
    kept.append(counting(scores, labels, *head.parameters()))
    kept[-1].__enter__()
    head.loss(scores, 0 * labels)
    head.loss(scores, labels)

kept = []
(child := multiprocessing.get_context("fork").Process(target=work)).start()
child.join()
work()
(unclosed := open(sys.argv[1], "w")).write(f"the child ended with {child.exitcode}")
"""


def test_the_last_batchs_error_ends_the_process_and_loses_no_file(tmp_path):
    command = [sys.executable, "-c", LAST_BATCH, tmp_path / "log"]
    ended = subprocess.run(command, cwd=ROOT, capture_output=True, text=True)
    assert ended.stderr.count("row 0, position 1: label 5 is not in 0..2") == 2
    assert "Traceback" not in ended.stderr
    assert (ended.returncode, (tmp_path / "log").read_text()) == (1, "the child ended with 1")


def test_a_capture_waits_for_nothing_and_keeps_its_errors():
    head, scores, labels = bad_batch()
    with counting(scores, labels, *head.parameters()) as costs:
        good = 0 * labels
        head.loss(scores, good).backward()
        head.decode(scores)
        costs.reset()
        costs.is_capturing = True
        head.loss(scores, labels).backward()
        head.loss(scores, good).backward()
        head.decode(scores)
        assert (costs.waits.total(), costs.events_awaited, costs.operations["upload"]) == (0, 0, 0)
        for needs_the_host in (lambda: head.nbest(scores), lambda: head.loss(scores, good.int())):
            with pytest.raises(LDCRFError, match="cannot capture"):
                needs_the_host()
        costs.is_capturing = False
        step = torch.optim.SGD(head.parameters(), 1.0).step
        with pytest.raises(LDCRFError, match="in a replay"):
            step()
        step()


@pytest.mark.parametrize("states", [1, 2])
def test_a_step_of_the_transformers_class_waits_only_in_transformers(encoders, states):
    from torch_ldcrf.huggingface import LDCRFForTokenClassification

    model = LDCRFForTokenClassification.from_pretrained(
        encoders["bert"], id2label=BIO, states_per_label=states
    ).train()
    for dropout in (m for m in model.modules() if isinstance(m, torch.nn.Dropout)):
        dropout.p = 0.0
    ids, labels = torch.randint(5, 20, (2, 4)), torch.tensor([[-100, 1, -100, 2], [0, 0, 1, -100]])
    expected = model(input_ids=ids, labels=labels)
    with counting(ids, labels, *model.parameters(), *model.buffers()) as costs:
        for _ in range(3):  # The first call is checked at once, so the second awaits nothing.
            costs.reset()
            (found := model(input_ids=ids, labels=labels)).loss.backward()
        assert (costs.waits, costs.events_awaited) == ({}, 1)
    torch.testing.assert_close(found.to_tuple(), expected.to_tuple(), atol=1e-4, rtol=1e-4)


BARE = """
import sys
from importlib.metadata import requires
from re import match
for name in {match(r"[\\w-]+", line)[0] for line in requires("torch-ldcrf")} | {"PIL", "tomli_w"}:
    if name not in ("torch", "numpy", "numba", "safetensors"):
        sys.modules[name] = None
import torch
from torch_ldcrf import LDCRF, LDCRFHead, Tagger
head, scores = LDCRFHead(labels=["O", "B-X", "I-X"], states_per_label=2), torch.randn(1, 3, 6)
head.loss(scores, head.decode(scores).labels).backward()
tagger = Tagger.load(sys.argv[1])
tagger.model.loss(tagger.encode("torch_ldcrf/data/demo/dev.txt")).backward()
tagger.evaluate("torch_ldcrf/data/demo/dev.txt")
from benchmarks import gpu
sys.argv[1:] = ["--tiny"]
sys.exit(gpu.main())
"""


def test_the_head_the_module_and_the_report_need_four_packages(model_file):
    report = subprocess.check_output([sys.executable, "-c", BARE, model_file], cwd=ROOT, text=True)
    assert report.count("| head, ") == report.count("agrees") == 4
    assert report.count("skipped: the package") == 4
    assert "No GPU is used" in report


def test_the_report_goes_on_after_a_failure(monkeypatch, capsys, request):
    from benchmarks import gpu

    def broken(*_):
        yield gpu.Result("a route", float("nan"), 0, 1.0, 1.0)
        raise RuntimeError("an illegal\naddress")

    monkeypatch.setattr(torch, "set_num_threads", lambda count: None)
    request.addfinalizer(lambda: logging.getLogger("torch_ldcrf").setLevel(logging.NOTSET))
    monkeypatch.setitem(gpu.PARTS, "head", broken)
    monkeypatch.setattr(sys, "argv", ["gpu", "--tiny"])
    assert gpu.main() == 1
    report = capsys.readouterr().out
    assert "**WRONG**" in report
    assert "**FAILED**: RuntimeError: an illegal address" in report
    assert report.count("agrees") == 6
    assert report.endswith("Failed: head.\n")
