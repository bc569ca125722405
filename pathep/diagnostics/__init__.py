"""What can be wrong with a model or its paths, and how it is found."""
