import pytest
import torch
import torchcrf

from torch_ldcrf.compat.torchcrf import CRF


@pytest.mark.parametrize("batch_first", [False, True])
@pytest.mark.parametrize("reduction", ["none", "sum", "mean", "token_mean"])
def test_equal_likelihood_gradients_and_paths(batch_first, reduction):
    theirs, ours = torchcrf.CRF(7, batch_first), CRF(7, batch_first)
    ours.load_state_dict(theirs.state_dict())
    emissions, tags = torch.randn(9, 9, 7, requires_grad=True), torch.randint(7, (9, 9))
    mask = torch.ones(9, 9).tril().bool()
    mask, results = mask if batch_first else mask.T, []
    for layer in (theirs, ours):
        value = layer(emissions, tags, mask, reduction)
        parameters = [parameter for _, parameter in sorted(layer.named_parameters())]
        results.append([value, torch.autograd.grad(value.sum(), [emissions, *parameters])])
    torch.testing.assert_close(*results, atol=1e-4, rtol=1e-4)
    assert ours.decode(emissions, mask.byte()) == theirs.decode(emissions, mask)


@pytest.mark.parametrize("reduction", ["none", "sum", "mean", "token_mean"])
def test_equal_gradient_penalties(reduction):
    theirs, ours = torchcrf.CRF(4), CRF(4)
    ours.load_state_dict(theirs.state_dict())
    inputs, tags = torch.nn.Parameter(torch.randn(5, 3, 4)), torch.randint(4, (5, 3))
    mask, results = torch.ones(5, 3).triu(-2).bool(), []
    for layer in (theirs, ours):
        leaves = [inputs, *(parameter for _, parameter in sorted(layer.named_parameters()))]
        for emissions in (inputs, inputs @ layer.transitions):
            value = layer(emissions, tags, mask, reduction).sin().sum()
            slopes = torch.autograd.grad(value, leaves, create_graph=True)
            results.append(torch.autograd.grad(sum(s.square().sum() for s in slopes), leaves))
    torch.testing.assert_close(results[:2], results[2:], atol=1e-3, rtol=1e-3)


def test_hidden_states_and_bad_arguments():
    layer = CRF(3, states_per_label=2)
    assert set(layer.decode(torch.randn(50, 1, 6))[0]) == {0, 1, 2}
    with pytest.raises(ValueError, match="reduction"):
        layer(torch.randn(5, 1, 6), torch.zeros(5, 1).long(), reduction="median")


@pytest.mark.parametrize("batch_first", [False, True])
def test_errors_use_the_callers_names_and_axes(batch_first):
    layer, emissions, tags = CRF(3, batch_first), torch.randn(5, 2, 3), torch.zeros(5, 2).long()
    axes = "batch_size, seq_length" if batch_first else "seq_length, batch_size"
    with pytest.raises(ValueError, match=rf"and tags must match, got .5, 2. and .2, 5.*{axes}"):
        layer(emissions, tags.T)
    with pytest.raises(ValueError, match=r"and mask must match, got .5, 2. and .5,"):
        layer.decode(emissions, torch.ones(5).bool())
    with pytest.raises(ValueError, match=f"emissions is 3, got 2.*{axes}, num_tags"):
        layer.decode(emissions[..., :2])
    tags[4, 1] = 7
    with pytest.raises(ValueError, match=r"tags\[4, 1\]: tag 7 is not in"):
        layer(emissions, tags)
