"""Ensembles of paths, all on one engine.

The verbs are in `stored`, `sums` and `production`. Each makes a `plan` of its arguments, which the
`engine` carries out with the stepper that the model's law supplies.
"""
