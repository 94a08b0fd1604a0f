"""A tagger's own network, whose scores are added to those of its sparse features."""
