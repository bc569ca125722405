"""The loop expansion of a steady state, which networks and Langevin equations share."""
