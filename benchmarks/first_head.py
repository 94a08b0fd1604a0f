"""A process that computes one loss of the head, with its gradient, and decodes once."""

import torch

from torch_ldcrf import LDCRFHead

if __name__ == "__main__":
    head = LDCRFHead(9, states_per_label=2)
    emissions = torch.randn(32, 30, head.num_states, requires_grad=True)
    head.loss(emissions, torch.randint(9, (32, 30))).backward()
    head.decode(emissions)
