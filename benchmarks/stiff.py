"""Stiff fields of 64 × 64: the rate from exponential steps, and their speed beside Heun's.

    python benchmarks/stiff.py

The time to reach 2% is that of 16 paths whose bias and error bar are each 2% of the rate. It is
scaled from a shorter run: the steps by the measured bias, which for Heun's is linear in dt, and the
duration by the error bar. Compilation and the measurement of the bias are left out on both sides.
"""

import warnings

import jax
import jax.numpy as jnp
from _timing import header, once, report

import pathep as pp

KEY, PATHS, BURN_IN, GOAL = jax.random.key(0), 16, 1.0, 0.02


def linear():
    """Two conserved fields that chase each other, at 165 times the life of the fastest mode."""
    plane = pp.Lattice((64, 64), 0.25)
    mu = lambda phi: phi - plane.laplacian(phi) + jnp.stack([phi[1], -phi[0]]) / 2
    drift = lambda phi, t: plane.laplacian(mu(phi))
    model = pp.Field(drift, 1.0, shape=(2, 64, 64), spacing=0.25, conserved=True)
    exact = pp.exact.entropy_production(model)
    run = {"key": KEY, "dt": 0.01, "duration": 1, "burn_in": 3, "n_paths": PATHS, "bias_paths": 4}
    for controls in (None, "auto"):
        rate = pp.entropy_production(model, 0.0, method="exponential", controls=controls, **run)
        verdict = "met" if abs(rate.value - exact) < 3 * rate.stderr else "MISSED"
        print(
            f"linear, spacing 0.25, dt = 0.01, controls={controls}: {rate}, with the bias "
            f"{rate.bias:.2g} ± {rate.bias_stderr:.1g}  (exact {exact:.2f}, {verdict})",
            flush=True,
        )


def active_model_b():
    plane = pp.Lattice((64, 64), 0.5)

    def free_energy(phi):
        return plane.integral(phi**2 / 2 + phi**4 / 4 + (plane.gradient(phi) ** 2).sum(0) / 2).sum()

    def drift(phi, t):
        active = (plane.gradient(phi, centred=True) ** 2).sum(axis=0)
        return plane.laplacian(phi + phi**3 - plane.laplacian(phi) + active)

    model = pp.Field(drift, 0.1, shape=(1, 64, 64), spacing=0.5, conserved=True, reach=2)

    def time_to_goal(method, dt, duration, controls, bias_paths):
        run = {"key": KEY, "n_paths": PATHS, "burn_in": BURN_IN, "duration": duration, "dt": dt}
        run |= {"method": method, "controls": controls}
        rate = pp.entropy_production(model, 0.0, bias_paths=bias_paths, **run)
        seconds = once(lambda: pp.entropy_production(model, 0.0, bias_paths=0, **run))[0]
        goal = GOAL * (rate.value - rate.bias)
        needed = duration * (rate.stderr / goal) ** 2
        seconds *= max(abs(rate.bias) / goal, 1) * (BURN_IN + needed) / (BURN_IN + duration)
        print(
            f"  {method}, dt = {dt:g}: {rate}, with the bias {rate.bias:.0f} ± "
            f"{rate.bias_stderr:.0f}; 2% takes {seconds:.2g} s",
            flush=True,
        )
        return float(seconds)

    ours = time_to_goal("exponential", 0.01, 3.0, free_energy, 4)
    heun = time_to_goal("heun", 5e-4, 1.0, None, 4)
    report("Active Model B to 2%, over Heun's steps", heun / ours, 10)


if __name__ == "__main__":
    header()
    linear()
    # Heun's steps are far too long here, on purpose.
    warnings.filterwarnings("ignore", "The time-step bias")
    active_model_b()
