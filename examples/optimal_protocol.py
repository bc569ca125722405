"""Learn the way to move a trap that takes the least work.

    python examples/optimal_protocol.py [--quick]

A particle starts at equilibrium in U = (x − λ)²/2, with D = 1, and λ goes from 0 to 2 in a time 1.
A steady ramp costs 4/e = 1.472. The best protocol, λ = 2(1 + t)/3, costs 4/3, and jumps at both
ends (Schmiedl and Seifert, Phys. Rev. Lett. 98, 108301 (2007)). Here it is found by descending the
gradient of the simulated work, starting from the ramp.
"""

import argparse

import jax
import jax.numpy as jnp
import numpy as np
import optax

import pathep as pp

TARGET = 2.0
KNOTS = np.linspace(0, 1, 6)
RAMP = TARGET * KNOTS


def work(centres, key, n_paths, **options):
    """The mean work, with λ at `centres` on the knots. It is free to jump just before and after.

    The free energy does not change, so the work is the heat plus the change in U. That is the total
    entropy if ln P is taken as −U, which is read only at the two ends, where λ is 0 and 2.
    """
    trap = pp.Diffusion(lambda x, t: jnp.interp(t, KNOTS, centres) - x, 1.0)
    return pp.entropy_production(
        trap,
        lambda key: jax.random.normal(key, (1,)),
        key=key,
        duration=1.0,
        dt=0.025,
        n_paths=n_paths,
        log_density=lambda x, t: -((x - TARGET * t) ** 2) / 2,
        bins=1,
        **options,
    )


def learn(key, n_steps, n_paths):
    optimizer = optax.adam(optax.cosine_decay_schedule(0.1, n_steps))
    mean_work = lambda centres, key: work(centres, key, n_paths, bias_paths=0).value[0]

    @jax.jit
    def improve(centres, state, key):
        updates, state = optimizer.update(jax.grad(mean_work)(centres, key), state)
        return optax.apply_updates(centres, updates), state

    centres = jnp.asarray(RAMP)
    state = optimizer.init(centres)
    for step_key in jax.random.split(key, n_steps):
        centres, state = improve(centres, state, step_key)
    return centres


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--quick", action="store_true", help="fewer paths, for a few seconds")
    n_steps, n_paths, n_to_measure = (
        (100, 512, 200_000) if parser.parse_args().quick else (300, 4096, 1_000_000)
    )
    jax.config.update("jax_enable_x64", True)
    learning_key, measuring_key = jax.random.split(jax.random.key(0))

    centres = learn(learning_key, n_steps, n_paths)
    print("   t   learned λ   2(1 + t)/3")
    for t, centre in zip(KNOTS, centres, strict=True):
        print(f"{t:4.1f} {centre:11.3f} {TARGET * (1 + t) / 3:12.3f}")
    print(f"jumps: {centres[0]:.3f} at the start and {TARGET - centres[-1]:.3f} at the end")
    for name, protocol, exact in (("ramp", RAMP, 4 / np.e), ("learned", centres, 4 / 3)):
        cost = work(jnp.asarray(protocol), measuring_key, n_to_measure)
        print(f"{name:8} work {cost.value[0]:.4f} ± {cost.stderr[0]:.4f}   exact {exact:.4f}")


if __name__ == "__main__":
    main()
