"""The physics: what a step costs, what it becomes in reverse, and how one is drawn.

A `Law` holds a generator, from `generators`, which has the model's coefficients or rates. From it
the law derives its action, and builds the `Stepper` that the engine runs.
"""
