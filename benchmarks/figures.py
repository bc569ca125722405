"""Accuracy figures that take minutes of sampling. Exits 1 if one is missed.

    python benchmarks/figures.py [beads] [conventions] [fields] [slopes] [curvature]

All in float64. Each part yields rows of a name, the exact value, the estimate, its standard
error, and whether the figure is met.
"""

import argparse
import sys
import warnings

import jax
import jax.numpy as jnp
import numpy as np
from _beads import exact_rate, record

import pathep as pp

BEADS = {
    "2 beads": ([1, 10], 10**6, {}, 0.05),
    "2 beads, camera": ([1, 10], 10**6, {"blur": True, "noise": 0.5}, 0.1),
    "5 beads": (np.linspace(1, 10, 5), 10**7, {}, 0.05),
    "32 beads": (np.linspace(0.10358, 10, 32), 10**7, {}, 0.1),
}
RING_RATES = {"ito": 1.120965, "stratonovich": 0.971118, "isothermal": 0.794646}


def beads():
    """Rates inferred from one long record each, within 5% or 10%."""
    for name, (diffusion, n_frames, camera, rtol) in BEADS.items():
        path, exact = pp.Path(record(diffusion, n_frames, 0, **camera), 0.01), exact_rate(diffusion)
        for method, tolerance in (("basis", rtol), ("neural", 0.1)):
            rate = pp.infer.entropy_production(path, method=method, key=jax.random.key(0))
            met = abs(rate.value / exact - 1) < tolerance and not rate.doubts
            yield f"{name}, {method}", exact, rate.value, rate.stderr, met


def unbiased(name, exact, model, within, **options):
    """The rate less its time-step bias is right to 4σ, and 4σ is less than `within`."""
    rate = pp.entropy_production(model, 0.0, key=jax.random.key(5), burn_in=5, dt=0.01, **options)
    value, stderr = rate.value - rate.bias, np.hypot(rate.stderr, rate.bias_stderr)
    return name, exact, value, stderr, abs(value - exact) < 4 * stderr < within


def conventions():
    """A ring with a state-dependent D, to three digits."""
    drift, D = lambda x, t: 1 + jnp.cos(x), lambda x, t: 1 + 0.6 * jnp.sin(x)
    for convention, exact in RING_RATES.items():
        ring = pp.Diffusion(drift, D, convention=convention, period=2 * np.pi)
        yield unbiased(f"ring, {convention}", exact, ring, 0.01, duration=100, n_paths=16384)


def fields():
    """Two fields that chase each other, to three digits."""
    line = pp.Lattice(64, 0.5)
    drift = lambda phi, t: line.laplacian(phi) - phi + 1.5 * jnp.stack([-phi[1], phi[0]])
    model = pp.Field(drift, 1.0, shape=(2, 64), spacing=0.5, reach=1)
    yield unbiased("nonreciprocal fields", 69.850, model, 0.5, duration=50, n_paths=1024)


def over_keys(labels, exact, derivative, at, precision, n_keys=16):
    """The mean over keys is right to 4.5σ, and σ is below `precision` of the largest entry."""
    derivative, exact = jax.jit(derivative), np.atleast_1d(exact)
    keys = jax.random.split(jax.random.key(0), n_keys)
    values = np.array([np.atleast_1d(derivative(at, key)) for key in keys])
    errors = values.std(axis=0, ddof=1) / np.sqrt(n_keys)
    for label, truth, value, stderr in zip(labels, exact, values.mean(axis=0), errors, strict=True):
        met = abs(value - truth) < 4.5 * stderr and stderr < precision * np.abs(exact).max()
        yield f"tilted ring, {label}", truth, value, stderr, met


def tilted_ring(v, D=0.7, a=1.0):
    return pp.catalogue.ring_potential(v, D, lambda x: a * jnp.cos(x), 2 * np.pi)


def slopes():
    """The gradient of a rate that is estimated with automatic controls."""

    def rate(p, key):
        ring = tilted_ring(*p)
        options = {"duration": 20, "burn_in": 20, "dt": 0.025, "n_paths": 128, "bias_paths": 0}
        return pp.entropy_production(ring.model, ring.x0, key=key, controls="auto", **options).value

    params = jnp.array([2.0, 0.7, 1.0])
    exact = jax.jit(jax.grad(lambda p: tilted_ring(*p).entropy_production()))(params)
    return over_keys(["dṠ/dv", "dṠ/dD", "dṠ/da"], exact, jax.grad(rate), params, 0.01)


def curvature():
    """A second derivative, from a run long enough for its derivatives to be damped."""

    def rate(v, key):
        ring = pp.Diffusion(lambda x, t: v + jnp.sin(x), 0.7, period=2 * np.pi)
        options = {"duration": 30, "burn_in": 6, "dt": 0.05, "n_paths": 8192}
        return pp.medium_entropy(ring, 0.0, key=key, **options).mean() / 30

    exact = jax.jit(jax.hessian(lambda v: tilted_ring(v).entropy_production()))(1.0)
    return over_keys(["d²Ṡ/dv²"], exact, jax.hessian(rate), 1.0, 0.08)


def main():
    parts = {part.__name__: part for part in (beads, conventions, fields, slopes, curvature)}
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("parts", nargs="*", help=f"any of {', '.join(parts)}; all by default")
    names = parser.parse_args().parts or list(parts)
    if unknown := set(names) - set(parts):
        parser.error(f"parts must be among {', '.join(parts)}; got {', '.join(sorted(unknown))}")
    jax.config.update("jax_enable_x64", True)
    warnings.filterwarnings("ignore", "The time-step bias")  # `unbiased` takes it out.

    print(f"{'':26}{'exact':>9}{'estimate':>10}")
    missed = False
    for part in names:
        for name, exact, value, stderr, met in parts[part]():
            verdict = "ok" if met else "MISSED"
            print(f"{name:26}{exact:9.4f}{value:10.4f} ± {stderr:.4f}  {verdict}", flush=True)
            missed = missed or not met
    return int(missed)


if __name__ == "__main__":
    sys.exit(main())
