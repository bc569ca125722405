"""The steady state of particles in powers of their interaction."""
