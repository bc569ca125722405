"""Run by `test_machines` in a process of its own: `OUTPUT DEVICES [ADDRESS PROCESS]`."""

import sys

import jax
import jax.numpy as jnp
import numpy as np

import pathep as pp


def results():
    options = {"key": jax.random.key(3), "duration": 1.0, "n_paths": 2501}
    ring = pp.Diffusion(lambda x, t: 2 + jnp.sin(x), 1.0)
    walk = pp.JumpProcess([1, -1], lambda n, t: jnp.array([20.0, 1.0 + jnp.maximum(n[0], 0) ** 2]))
    path = pp.simulate(ring, 0, dt=0.05, **options)
    rate = pp.entropy_production(ring, 0, dt=0.005, bins=1, **options)
    lattice = pp.ReactionNetwork({"0 <-> X": (0.4, 0.7)}).on_lattice(20, {"X": (1.0, 0.5)})
    modes = pp.SwitchingDiffusion(lambda x, m, t: 1.0 * m - x, 0.5, [[0, 1], [2, 0]])
    few = options | {"n_paths": 1001}

    def swept(force):
        model = pp.Diffusion(lambda x, t: force.sum() + jnp.sin(x), 1.0)
        return pp.entropy_production(model, 0, dt=0.1, bias_paths=0, **few).value

    def hopping(rate):
        chain = pp.MarkovChain(jnp.array([[0, rate, 1], [1, 0, 2], [2, 1, 0]]))
        return pp.medium_entropy(chain, 0, **few).mean()

    traced = {
        "sweep": jax.jit(jax.vmap(swept))(np.arange(3.0)),
        "forward": jax.grad(swept)(jnp.array(2.0)),
        "reverse": jax.jit(jax.grad(swept))(np.full(10, 0.2)),
        "weighted": jax.jit(jax.grad(hopping))(2.0),
    }
    assert all(a.devices() == set(jax.local_devices()) for a in traced.values())
    pinned = jax.device_put(np.float64(2), jax.local_devices()[-1])
    traced["pinned"] = jax.jit(swept)(pinned)
    assert traced["pinned"].devices() == pinned.devices()
    return traced | {
        "lattice": pp.medium_entropy(lattice, np.ones(20), **options),
        "modes": pp.medium_entropy(modes, (0, 0), dt=0.05, **options | {"n_paths": 301}),
        "streamed": pp.medium_entropy(ring, 0, dt=0.05, **options),
        "stored": pp.log_ratio(ring, path),
        "jumps": pp.medium_entropy(walk, 0, **options),
        "estimate": np.array([rate.value, rate.stderr, rate.bias]),
    }


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    jax.config.update("jax_num_cpu_devices", int(sys.argv[2]))
    refusal = ""
    if len(sys.argv) > 3:
        address, process = sys.argv[3], int(sys.argv[4])
        jax.distributed.initialize(
            address,
            2,
            process,
            coordinator_bind_address=address,
            cluster_detection_method="deactivate",
        )
        try:
            chain = pp.MarkovChain([[0, 1], [1, 0]])
            pp.medium_entropy(chain, 0, key=jax.random.key(process), duration=1, n_paths=4)
        except ValueError as error:
            refusal = str(error)
    np.savez(sys.argv[1], devices=jax.device_count(), refusal=refusal, **results())
