"""The state space, its scores and the distribution that they define. Knows only tensors."""
