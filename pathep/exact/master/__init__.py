"""A master equation on finitely many states, to which all but linear models reduce."""
