"""Ensembles of paths, all on one engine.

`run` checks the arguments. `walkers` take one step of one path, with random numbers from `noise`,
and `observers` say what to add up. `kernel` compiles that for a block of paths. `groups` and
`driver` run the blocks eagerly, on every core, device and process, and
 `traced` runs them under jit, vmap and grad.
The verbs are in `stored`, `sums` and `production`.
"""
