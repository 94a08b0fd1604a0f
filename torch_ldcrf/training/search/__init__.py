"""Choosing settings: by rule, by short trials, and by whole runs on held-out data."""
