"""The objective, and the loop that an optimiser runs in."""
