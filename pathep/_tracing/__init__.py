"""Users' functions as traced programs, and what can be read from their equations."""
