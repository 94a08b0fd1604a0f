"""What a run shows and leaves behind: progress, TensorBoard events and its folder."""
