"""Ṡ_i of particles that drift and diffuse in a box, in powers of their interaction.

With Fᵢ = vᵢ + Σⱼ fᵢⱼ(xᵢ − xⱼ), the steady rate is Σᵢ ⟨Fᵢ·Dᵢ⁻¹Fᵢ + ∇ᵢ·Fᵢ⟩. Free particles are
uniform, and to first order a pair has the density 1 + pᵢⱼ, where one bare propagator gives

    pᵢⱼ(k) = −i k·[fᵢⱼ(r) − fⱼᵢ(−r)](k) / (k·(Dᵢ + Dⱼ) k + i k·(vᵢ − vⱼ)).

With mᵢ the sum of the mean forces on particle i, the three terms are Σᵢ vᵢ·Dᵢ⁻¹vᵢ, then
2 Σᵢ vᵢ·Dᵢ⁻¹mᵢ, and

    Σᵢ mᵢ·Dᵢ⁻¹mᵢ + Σ_(i≠j) Σ_(k≠0) [fᵢⱼ*·Dᵢ⁻¹fᵢⱼ + ((2 Dᵢ⁻¹vᵢ + i k)·fᵢⱼ)* pᵢⱼ].
"""

import functools
import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from pathep import _checks
from pathep._checks import checked, known, nan_unless, tolerance
from pathep._numerics.arrays import eagerly, sum_by
from pathep.laws.generators.pairs import Pairs
from pathep.laws.generators.particles import ParticleFokkerPlanck
from pathep.models.base import Model, law_of, states_of
from pathep.models.particles import Particles

_PROBES = 256
_FEWEST_POINTS, _POINTS_IN_A_CUTOFF = 16, 8
_MOST_POINTS, _TRACED_POINTS = 2**22, 2**18
_FEW_PARTICLES = 16
_AIM, _USELESS = 1e-9, 0.05


class _Species(NamedTuple):
    """Each field has a row a species."""

    number: Any
    row: Array
    """That of one of its particles."""
    v: Array
    D: Array


def pair_expansion(particles: Model, x0: Any, *, points: Any = None, rtol: float = 1e-4) -> Array:
    """The terms of the steady Ṡ_i of order 0, 1 and 2 in the interaction as written, `(3,)`.

    The interaction need not be reciprocal or a gradient. The result can be differentiated in the
    model's parameters. Its cost grows with the square of the number of species, which are the
    particles that have the same drift, D and labels.

    Args:
        particles: A `pp.Particles`, each with a constant drift and D. Any column after the
            position must be a label, which nothing moves.
        x0: A state, for those labels. Its positions do not matter.
        points: The grid on which the interaction is Fourier transformed: one number, or one an
            axis. By default it is refined until the result has settled.
        rtol: The error of that grid, relative to the mean square force over D, above which there
            is a warning, or under `jit` and `vmap` NaN.

    >>> drifts = lambda z, t: jnp.array([[1.0], [-0.5]])
    >>> push = lambda r, a, b: jnp.sin(r)
    >>> pair = pp.Particles(drifts, 0.5, shape=(2, 1), box=2 * np.pi, interaction=push)
    >>> print(pp.doi_peliti.pair_expansion(pair, 0.0)[::2].round(6))  # −18/13
    [ 2.5      -1.384615]
    """
    if not isinstance(particles, Particles):
        raise TypeError(f"particles must be a pp.Particles; got a {type(particles).__name__}.")
    rtol, states = _checks.positive("rtol", rtol), states_of(particles)
    x = states.filled(_checks.real_array("x0", x0))
    if x.shape != states.shape:
        raise ValueError(f"x0 must be one state, of shape {states.shape}; got shape {x.shape}.")
    motion: Any = law_of(particles, x.shape, _checks.default_float()).generator
    species, pairs = _species(motion, x.astype(motion.dtype)), motion.pairs
    plain = known((pairs, species))
    if plain is None:
        grid = _given_grid(points, pairs) or _scaled(_coarsest(pairs), _TRACED_POINTS)
        terms, doubt = _with_error(pairs, species, grid)
        return nan_unless(doubt <= rtol, terms)
    with eagerly():
        grid, error = _refined(plain[0], plain[1], _given_grid(points, pairs))
    if not error <= max(_USELESS, rtol):
        raise ValueError(
            f"The interaction's Fourier series has not settled on a grid of {grid} points. The "
            "force must have a finite mean square, which a hard core has not, and its range must "
            "be resolved: take a smaller box, or raise points=."
        )
    if error > rtol:
        _checks.warn(
            f"The relative error of the grid is about {error:.1g} with {grid} points, above "
            f"rtol = {rtol:g}. Smooth the force where it jumps, or raise points=."
        )
    return _terms(pairs, species, grid)[0]


def _species(motion: ParticleFokkerPlanck, x: Array) -> _Species:
    """Check that the model is of the kind, and group its particles."""
    if motion.time_dependent or not motion.is_even:
        raise ValueError(
            "pair_expansion needs overdamped particles in a steady state: no parity, and nothing "
            "that depends on t."
        )
    dim, n = len(motion.pairs.box), len(x)
    with eagerly():
        v, D = _coefficients(motion.alone, x)
        for valid, needed in zip(_is_of_the_kind(motion, x, v, D), _NEEDS, strict=True):
            plain = known(valid)
            error = lambda needed=needed: f"pair_expansion needs {needed}. {_USE_PATHS}"
            v = v * checked(np.ones((), v.dtype), valid if plain is None else plain, error)
        traits = jnp.hstack([x[:, dim:], v[:, :dim], D[:, :dim]])
    # Traced drifts cannot be compared, so the labels must tell many particles apart.
    names = known(traits)
    if names is None:
        names = known(x[:, dim:]) if n > _FEW_PARTICLES else None
    names = np.arange(n)[:, None] if names is None else np.hstack([names, np.zeros((n, 1))])
    _, first, which, count = np.unique(names, True, True, True, axis=0)
    which, count = which.ravel(), count.astype(x.dtype)
    mean = lambda a: sum_by(which, a[:, :dim], len(count)).astype(x.dtype) / count[:, None]
    alike = (traits == traits[first[which]]).all()
    return _Species(count, x[first], nan_unless(alike, mean(v)), mean(D))


_USE_PATHS = "pp.entropy_production estimates the rate of any model."
_NEEDS = (
    "a drift that does not depend on the positions, as an external potential does",
    "a D that does not depend on the positions",
    "a positive D for each coordinate of a position",
    "every column after the position to be a label, with no drift, noise or interaction: an angle "
    "or a velocity would give a particle a drift that is not constant",
    "an interaction that depends on the positions only through r",
)


@jax.jit
def _coefficients(alone: Any, x: Array) -> tuple[Array, Array]:
    t = jnp.zeros((), x.dtype)
    return alone.written_drift(x, t), alone.diffusion(x, t)


@jax.jit
def _is_of_the_kind(motion: ParticleFokkerPlanck, x: Array, v: Array, D: Array) -> list[Array]:
    """One flag for each of `_NEEDS`, from the particles scattered at random many times."""
    (motion, x, v, D), dim = lax.stop_gradient((motion, x, v, D)), len(motion.pairs.box)
    box, slack = motion.pairs.box, tolerance(x.dtype)
    reach = box / 2 if motion.pairs.cutoff is None else motion.pairs.cutoff / math.sqrt(dim)
    same = lambda a, b: ~(abs(a - b) > slack * abs(b).max()).any()

    def probe(key: Array) -> list[Array]:
        here, there, apart = jax.random.uniform(key, (3, len(x), dim), x.dtype)
        v_here, D_here = _coefficients(motion.alone, x.at[:, :dim].set(here * box[None]))
        r, partners = (
            (2 * apart - 1) * (reach * jnp.ones_like(box))[None],
            jax.random.permutation(key, x),
        )

        def forces(at: Array) -> Array:
            a, b = (
                x.at[:, :dim].set(at * box[None]),
                partners.at[:, :dim].set((at * box[None] - r) % box[None]),
            )
            return jax.vmap(motion.pairs.given_interaction)(r, a, b)

        moving = jnp.hstack([v[:, dim:], D[:, dim:], forces(here)[:, dim:]])
        flags = same(v_here, v), same(D_here, D), (D[:, :dim] > 0).all(), (moving == 0).all()
        return [*flags, same(forces(there), forces(here))]

    keys = jax.random.split(jax.random.key(0), _PROBES)
    return [a.all() for a in lax.map(probe, keys)]


def _given_grid(points: Any, pairs: Pairs) -> tuple[int, ...] | None:
    if points is None:
        return None
    sizes = points if np.ndim(points) else [points] * len(pairs.box)
    if len(sizes) != len(pairs.box):
        raise ValueError(f"points must be one number, or {len(pairs.box)}; got {len(sizes)}.")
    return tuple(4 * -(-_checks.count("points", n, minimum=8) // 4) for n in sizes)


def _coarsest(pairs: Pairs) -> tuple[int, ...]:
    """With about square cells, and several of them within the cutoff."""
    if (plain := known((pairs.box, pairs.cutoff))) is None:
        return (_FEWEST_POINTS,) * len(pairs.box)
    box, cutoff = np.asarray(plain[0]), np.inf if plain[1] is None else float(plain[1])
    spacing = min(box.min() / _FEWEST_POINTS, cutoff / _POINTS_IN_A_CUTOFF)
    return tuple(1 << math.ceil(math.log2(length / spacing) - 1e-6) for length in box)


def _scaled(grid: tuple[int, ...], most: int) -> tuple[int, ...]:
    """By the largest power of two that leaves it no more than `most` points."""
    factor = 2.0 ** math.floor(math.log2(most / math.prod(grid)) / len(grid))
    return tuple(max(int(n * factor), 8) for n in grid)


def _refined(pairs: Pairs, species: _Species, given: tuple[int, ...] | None) -> tuple[Any, float]:
    """The grid, and its error. Each has some 16 times the points of the last, to compile few."""
    most, aim = 2**14, max(_AIM, 100 * float(np.finfo(species.v.dtype).eps))
    while True:
        most = min(max(most, math.prod(_coarsest(pairs))), _MOST_POINTS)
        grid = given or _scaled(_coarsest(pairs), most)
        error = float(_with_error(pairs, species, grid)[1])
        if given or error <= aim or most == _MOST_POINTS:
            return grid, error
        most *= 16


def _with_error(pairs: Pairs, species: _Species, grid: tuple[int, ...]) -> tuple[Array, Array]:
    """The error is the change from a grid of half the points along each axis."""
    terms, scale = _terms(pairs, species, grid)
    coarse = _terms(*lax.stop_gradient((pairs, species)), tuple(n // 2 for n in grid))[0]
    scales = jnp.stack([jnp.sqrt(terms[0] * scale), scale]) + abs(terms[1:])
    change = abs(terms - coarse)[1:]
    # A force that is zero all over the grid may have fallen between its points.
    unseen = (scale == 0) & (np.array(grid) < np.array(_coarsest(pairs))).any()
    return terms, jnp.where(unseen, jnp.inf, jnp.where(change == 0, 0, change / scales).max())


@functools.partial(jax.jit, static_argnums=2)
def _terms(pairs: Pairs, species: _Species, grid: tuple[int, ...]) -> tuple[Array, Array]:
    """The three terms, and the sum over pairs of the mean square force over D."""
    box, dim, dtype = pairs.box, len(grid), species.v.dtype
    mesh = lambda axes: jnp.stack(jnp.meshgrid(*axes, indexing="ij"), axis=-1).reshape(-1, dim)
    r = mesh([(jnp.arange(n, dtype=dtype) + 0.5) / n - 0.5 for n in grid]) * box[None]
    k = mesh([jnp.fft.fftfreq(n, 1 / n, dtype=dtype) for n in grid]) * (2 * np.pi / box)[None]
    kind, moves = jnp.promote_types(dtype, np.complex64), (k != 0).any(axis=1)
    dot = lambda a, b: (a.astype(kind) * jnp.broadcast_to(b, a.shape).astype(kind)).sum(axis=1)

    def modes(r: Array, a: Array, b: Array) -> Array:
        def force(r: Array) -> Array:
            inside = True if pairs.cutoff is None else (r * r).sum() < pairs.cutoff**2
            # Beyond the cutoff the force need not be finite, so it is read within it.
            r = jnp.where(inside, r, 0 * r + (1 if pairs.cutoff is None else pairs.cutoff / 2))
            rows = a.at[:dim].set(r % box), b.at[:dim].set(0)
            return jnp.where(inside, pairs.given_interaction(r, *rows)[:dim], 0)

        table = jax.vmap(force)(r).reshape(*grid, dim)
        return jnp.fft.fftn(table, axes=range(dim), norm="forward").reshape(-1, dim)

    @jax.checkpoint
    def of_pair(indices: Array) -> tuple[Array, Array, Array]:
        i, j = (jax.tree.map(lambda a, n=n: jnp.asarray(a)[n], species) for n in indices)
        f, reaction = modes(r, i.row, j.row), modes(-r, j.row, i.row)
        decay = dot(k * k, i.D + j.D) + 1j * dot(k, i.v - j.v)
        p = jnp.where(moves, -1j * dot(f - reaction, k) / jnp.where(moves, decay, 1), 0)
        squares = dot(f * f.conj(), 1 / i.D).real
        response = ((dot(f, 2 * i.v / i.D) + 1j * dot(f, k)).conj() * p).real
        return f[0].real, jnp.where(moves, squares + response, 0).sum(), squares.sum()

    count, _, v, D = species
    n = len(count)
    mean, second, squares = lax.map(of_pair, np.indices((n, n), np.int32).reshape(2, -1).T)
    partners = count[None] - jnp.eye(n, dtype=dtype)
    m = (partners[:, :, None] * mean.reshape(n, n, dim)).sum(axis=1)
    total = lambda a, b: (count[:, None] * a * b / D).sum()
    over_pairs = lambda a: (count[:, None] * partners * a.reshape(n, n)).sum()
    terms = jnp.stack([total(v, v), 2 * total(v, m), total(m, m) + over_pairs(second)])
    return terms, over_pairs(squares)
