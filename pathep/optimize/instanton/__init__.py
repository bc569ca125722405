"""Most likely paths."""
