"""What a run starts from: its features, its structure and its first weights."""
