"""What users construct. A model checks its input, and returns a law."""
