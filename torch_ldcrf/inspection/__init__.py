"""What a model has learned: its hidden states, transitions and weights, and a page of them."""
