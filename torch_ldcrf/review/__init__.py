"""Helps people improve their data: which labels to check, and which sentences to label next."""
