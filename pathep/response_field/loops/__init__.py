"""The steady state of a Langevin equation in powers of its noise."""
