"""The weights of sparse features, without torch: their layout, storage and sums."""
