"""From columns of text to feature ids."""
