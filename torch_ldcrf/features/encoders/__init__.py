"""Word vectors from pretrained encoders, as dense inputs beside the sparse features."""
