"""Linear diffusions, whose distributions stay Gaussian."""
