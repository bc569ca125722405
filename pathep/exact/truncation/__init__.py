"""Jump processes with unbounded counts, cut off where no probability is left."""
