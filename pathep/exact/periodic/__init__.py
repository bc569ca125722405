"""The periodic steady state of a model whose protocol repeats."""
