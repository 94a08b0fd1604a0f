"""Sentences, their file formats and their tag schemes."""
