"""Entropy production from recordings: error and time, beside StochasticForceInference.

    python benchmarks/inference.py [--records 12] [--frames 1000000]

Both get the same records, in float64. The peer is given the linear basis, which is exact for
beads on springs, and its default settings; pathep has to find that basis for itself. Times are
medians over the records, after a first call of each; the peer still compiles for every record.
"""

import argparse
import logging
import time

import jax
import numpy as np
from _beads import exact_rate, record

import pathep as pp

DT = 0.01
CASES = {
    "two beads": ([1, 10], {}),
    "five beads": (np.linspace(1, 10, 5), {}),
    "two, blurred": ([1, 10], {"blur": True}),
    "two, blurred, noisy": ([1, 10], {"blur": True, "noise": 0.5}),
}


def ours(x):
    return pp.infer.entropy_production(pp.Path(x, DT)).value


def peer(x):
    from SFI import OverdampedLangevinInference, TrajectoryCollection
    from SFI.bases import monomials_up_to

    inference = OverdampedLangevinInference(TrajectoryCollection.from_arrays(X=x, dt=DT))
    inference.compute_diffusion_constant()
    inference.infer_force_linear(monomials_up_to(order=1, dim=x.shape[1], rank="vector"))
    return inference.compute_entropy_production()["Sdot_debiased"]


def timed(estimator, x):
    start = time.perf_counter()
    return float(estimator(x)), time.perf_counter() - start


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--records", type=int, default=12)
    parser.add_argument("--frames", type=int, default=1_000_000)
    quick = [name for name in CASES if name.startswith("two")]  # On five the peer takes minutes.
    parser.add_argument("--cases", nargs="+", choices=CASES, default=quick)
    args = parser.parse_args()
    jax.config.update("jax_enable_x64", True)
    logging.getLogger("SFI").setLevel(logging.ERROR)

    print(f"{'':21}{'mean error':>18}{'rms error':>18}{'seconds':>18}")
    print(f"{'':21}{'pathep     peer':>18}{'pathep     peer':>18}{'pathep     peer':>18}  ratio")
    for name in args.cases:
        diffusion, camera = CASES[name]
        runs = []
        for seed in range(args.records):
            x = record(diffusion, args.frames, seed, DT, **camera)
            if seed == 0:
                ours(x), peer(x)
            runs.append([timed(ours, x), timed(peer, x)])
        values, seconds = np.moveaxis(runs, -1, 0)
        errors, seconds = values / exact_rate(diffusion) - 1, np.median(seconds, axis=0)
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
