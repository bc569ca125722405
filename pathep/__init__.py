"""Path integrals and entropy production in JAX."""
