"""Rewrites of traced code that make it fast on a CPU."""
