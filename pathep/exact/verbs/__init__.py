"""The functions of `pp.exact`."""
