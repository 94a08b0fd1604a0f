"""Checks against programs that are too large for the tests."""
