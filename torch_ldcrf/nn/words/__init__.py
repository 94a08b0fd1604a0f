"""Finds the words among an encoder's pieces, for callers that pass nothing but the pieces."""
