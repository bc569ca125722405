"""The steady state of a network in powers of 1/V."""
