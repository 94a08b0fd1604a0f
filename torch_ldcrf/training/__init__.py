"""From labelled sentences to a trained tagger."""
