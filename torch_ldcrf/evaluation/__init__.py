"""Scores, significance tests and the analysis of hidden states."""
