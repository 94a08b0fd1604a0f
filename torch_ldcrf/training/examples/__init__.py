"""The training data: from a caller's arguments to feature ids and label ids."""
