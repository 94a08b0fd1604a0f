"""Mini-batch steps on the CPU, each one compiled pass from features to updated weights."""
