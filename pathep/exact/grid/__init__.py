"""Fokker–Planck equations on a grid."""
