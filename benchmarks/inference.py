"""Entropy production from recordings: error and time, beside StochasticForceInference.

    python benchmarks/inference.py [--records 12] [--frames 1000000]

Both get the same records, in float64. The peer is given the linear basis, which is exact for
these systems, and its default settings; pathep has to find that basis for itself. Times are
medians over the records, after a first call of each; the peer still compiles for every record.
"""

import argparse
import logging
import time

import jax
import numpy as np
from _beads import exact_rate, record
from _recordings import whirled

import pathep as pp

DT, INERTIAL_DT = 0.01, 0.05


def beads(diffusion, **camera):
    make = lambda n_frames, seed: record(diffusion, n_frames, seed, DT, **camera)
    return make, exact_rate(diffusion), ours, peer


def inertia(noise):
    def make(n_frames, seed):
        x = whirled(n_frames, seed, dt=INERTIAL_DT)
        return x + noise * np.random.default_rng(seed).spawn(1)[0].normal(size=x.shape)

    return make, 2 / 3, ours_with_inertia, peer_with_inertia


def ours(x):
    return pp.infer.entropy_production(pp.Path(x, DT)).value


def peer(x):
    from SFI import OverdampedLangevinInference, TrajectoryCollection
    from SFI.bases import monomials_up_to

    inference = OverdampedLangevinInference(TrajectoryCollection.from_arrays(X=x, dt=DT))
    inference.compute_diffusion_constant()
    inference.infer_force_linear(monomials_up_to(order=1, dim=x.shape[1], rank="vector"))
    return inference.compute_entropy_production()["Sdot_debiased"]


def ours_with_inertia(x):
    return pp.infer.entropy_production(pp.Path(x, INERTIAL_DT), method="inertial").value


def peer_with_inertia(x):
    from SFI import TrajectoryCollection, UnderdampedLangevinInference
    from SFI.bases import monomials_up_to

    inference = UnderdampedLangevinInference(TrajectoryCollection.from_arrays(X=x, dt=INERTIAL_DT))
    inference.compute_diffusion_constant()
    inference.infer_force_linear(monomials_up_to(order=1, dim=2, include_v=True, rank="vector"))
    return inference.compute_entropy_production()["Sdot_debiased"]


CASES = {
    "two beads": beads([1, 10]),
    "five beads": beads(np.linspace(1, 10, 5)),
    "two, blurred": beads([1, 10], blur=True),
    "two, blurred, noisy": beads([1, 10], blur=True, noise=0.5),
    "inertia": inertia(0),
    "inertia, noisy": inertia(0.01),
}


def timed(estimator, x):
    start = time.perf_counter()
    return float(estimator(x)), time.perf_counter() - start


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--records", type=int, default=12)
    parser.add_argument("--frames", type=int, default=1_000_000)
    quick = [name for name in CASES if "five" not in name]  # On five the peer takes minutes.
    parser.add_argument("--cases", nargs="+", choices=CASES, default=quick)
    args = parser.parse_args()
    jax.config.update("jax_enable_x64", True)
    logging.getLogger("SFI").setLevel(logging.ERROR)

    print(f"{'':21}{'mean error':>18}{'rms error':>18}{'seconds':>18}")
    print(f"{'':21}{'pathep     peer':>18}{'pathep     peer':>18}{'pathep     peer':>18}  ratio")
    for name in args.cases:
        make, rate, *sides = CASES[name]
        runs = []
        for seed in range(args.records):
            x = make(args.frames, seed)
            if seed == 0:
                [side(x) for side in sides]
            runs.append([timed(side, x) for side in sides])
        values, seconds = np.moveaxis(runs, -1, 0)
        errors, seconds = values / rate - 1, np.median(seconds, axis=0)
        print(
            f"{name:21}",
            *(f"{error:+9.1%}" for error in errors.mean(axis=0)),
            *(f"{error:9.1%}" for error in np.sqrt(np.mean(errors**2, axis=0))),
            *(f"{t:9.2f}" for t in seconds),
            f"{seconds[1] / seconds[0]:6.1f}×",
            sep="",
            flush=True,
        )


if __name__ == "__main__":
    main()
