"""Random numbers that depend only on the key, the number of the path and the number of the step.

The generator is Threefry-2x32 with 20 rounds (Salmon, Moraes, Dror and Shaw, SC11, 2011), which is
also JAX's. Each purpose and each coordinate has a key of its own, and the counter is
(path, step), so no stream meets another. The rounds are written out, which lets XLA fuse them.
"""

import functools
import math
from typing import TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import DTypeLike

from pathep._jax import devices
from pathep._jax.fastmath import log_of_positive, polynomial, sine_series
from pathep._jax.pytrees import Node, replace
from pathep._jax.sharing import compute_pair_once
from pathep._jax.tracers import namespace, under_trace
from pathep._types import AnyArray, Key

FINEST_LEVEL = 2
"""A run can be repeated on the same Brownian path with its step halved this many times."""

_ROTATIONS = ((13, 15, 26, 6), (17, 29, 16, 24))
_U32 = np.uint32
_Words: TypeAlias = tuple[AnyArray, AnyArray]


def _threefry(key: _Words, counter: _Words) -> _Words:
    """Return two random 32-bit words. The four input words broadcast."""
    (k0, k1), (a, b) = key, counter
    k0, k1, a, b = namespace(key, counter).broadcast_arrays(k0, k1, a, b)
    schedule = (k0, k1, k0 ^ k1 ^ _U32(0x1BD11BDA))
    a, b = a + k0, b + k1
    for i in range(5):
        for bits in _ROTATIONS[i % 2]:
            a = a + b
            b = (b << _U32(bits) | b >> _U32(32 - bits)) ^ a
        a, b = a + schedule[(i + 1) % 3], b + schedule[(i + 2) % 3] + _U32(i + 1)
    return a, b


threefry = jax.jit(_threefry)
"""The same under `jit`, so that it is traced only once for each shape."""


def _words(key: Array, path: Array, count: Array, attempt: Array | int = 0) -> tuple[Array, Array]:
    """Return `threefry` of (path, count). On a CPU, keep XLA from repeating it for each reader."""
    both = key[0], key[1] + attempt
    if not devices.targets_cpu():
        return threefry(both, (path, count))
    return compute_pair_once(lambda zero: threefry(both, (path, count + zero)), key.ravel()[0])


def uniform(word: Array, dtype: DTypeLike) -> Array:
    """Turn a word into a uniform number in (0, 1]. It is 1 only by rounding in float32."""
    return (word.astype(dtype) + 0.5) * 2.0**-32


def exponential(word: Array, dtype: DTypeLike) -> Array:
    """Turn a word into a unit exponential number, which lies between 1e-10 and 22.9."""
    if dtype == np.float64:
        return -log_of_positive(uniform(word, dtype), n_terms=7)
    # Float32 is too coarse near 1 for the short waits, so there the word is read from the top.
    return jnp.where(
        word >> 31 == 0, -jnp.log(uniform(word, dtype)), -jnp.log1p(-uniform(~word, dtype))
    )


@functools.partial(jax.jit, static_argnums=1)
def normals(words: tuple[Array, Array], dtype: DTypeLike) -> tuple[Array, Array]:
    """Turn two words into two independent standard normal numbers, of size at most 6.76.

    This is the method of Box and Muller (Ann. Math. Statist. 29, 610, 1958).
    """
    radius = jnp.sqrt(2 * exponential(words[0], dtype))
    # Short series give the sine and cosine of a quarter of the angle, which is then doubled twice.
    # XLA vectorises these, unlike its own sine and cosine on a CPU.
    quarter = (lax.bitcast_convert_type(words[1], jnp.int32).astype(dtype) + 0.5) * (
        math.pi / 2**33
    )
    sin = sine_series(quarter, 6)
    cos = polynomial(quarter * quarter, [(-1) ** k / math.factorial(2 * k) for k in range(7)])
    sin, cos = 2 * sin * cos, cos * cos - sin * sin
    return radius * (cos * cos - sin * sin), radius * (2 * sin * cos)


class Streams(Node):
    """The keys of one run. A key is a pair of words."""

    start: Array
    """The key for the first states."""
    event: Array
    """The key for jumps and switches."""
    bridge: Array
    """The keys for Brownian bridges, with shape `(2, *noise_shape)`."""
    levels: Array
    """The keys for Brownian increments, with shape `(levels, 2, *noise_shape)`."""

    def only(self, columns: tuple[int, ...]) -> "Streams":
        """Return the streams of these indices along the last axis of the noise."""
        pick = lambda keys: namespace(keys).asarray(keys)[..., np.array(columns)]
        return replace(self, bridge=pick(self.bridge), levels=pick(self.levels))

    def reseeded(self, count: Array) -> "Streams":
        """Return new streams, which differ for each `count` of 1 or more."""
        return jax.tree.map(lambda keys: keys ^ count, self)

    def start_key(self, path: Array) -> Array:
        """Return the JAX key from which the first state of a path is drawn."""
        words = threefry((self.start[0], self.start[1]), (path, jnp.zeros_like(path)))
        return jax.random.wrap_key_data(jnp.stack(words), impl="threefry2x32")

    def event_words(
        self, path: Array, event: Array, attempt: Array | int = 0
    ) -> tuple[Array, Array]:
        """Return the two random words of the event with this number, or of an attempt at it."""
        return _words(self.event, path, event, attempt)

    def bridge_normal(self, path: Array, event: Array, dtype: DTypeLike) -> Array:
        """Return the normal numbers for the Brownian bridge up to this event."""
        return normals(threefry((self.bridge[0], self.bridge[1]), (path, event)), dtype)[0]

    def step_normals(
        self, path: Array, pair: Array, level: Array | int, dtype: DTypeLike, axis: int = 0
    ) -> Array:
        """Return the normals of the steps 2·pair and 2·pair + 1, as real and imaginary parts.

        `path` and `pair` broadcast to a batch, and the axes of the noise are inserted at `axis`.
        With two real arrays in place of a complex one, XLA would run the generator twice.

        At `level` ℓ the steps are 2^ℓ times shorter. Each level splits the increments of the one
        before with one more normal number, so that all levels follow one Brownian path. This is
        Lévy's construction (Processus stochastiques et mouvement brownien, 1948). The loop over the
        levels is unrolled if `level` is a Python integer.
        """
        noise_shape, rank = self.bridge.shape[1:], max(path.ndim, pair.ndim)
        noise_axes = tuple(range(axis, axis + len(noise_shape)))
        path, pair = (jnp.expand_dims(a, noise_axes) for a in (path, pair))
        keys = jnp.asarray(self.levels).reshape(
            -1, 2, *[1] * axis, *noise_shape, *[1] * (rank - axis)
        )

        def add_level(j: Array | int, total: Array | int) -> Array:
            shift = level - (max(j - 1, 0) if isinstance(j, int) else jnp.maximum(j - 1, 0))
            even, odd = normals(_words(keys[j], path, (pair >> shift).astype(_U32)), dtype)
            if isinstance(level, int) and level == 0:
                return lax.complex(even, odd)
            weight = jnp.asarray(0.5 ** (np.arange(FINEST_LEVEL + 1) / 2), dtype)[shift]

            def term(step: Array) -> Array:
                flipped = (j > 0) & ((step >> (level - j)) & 1 == 1)
                return jnp.where(flipped, -weight, weight) * jnp.where(
                    (step >> shift) & 1, odd, even
                )

            return total + lax.complex(term(2 * pair), term(2 * pair + 1))

        zero = jnp.zeros(np.broadcast_shapes(path.shape, pair.shape, keys.shape[2:]), dtype)
        if isinstance(level, int):
            return functools.reduce(jnp.add, (add_level(j, 0) for j in range(level + 1)))
        return lax.fori_loop(jnp.zeros_like(level), level + 1, add_level, lax.complex(zero, zero))


def of_step(pair_of_normals: Array, step: Array) -> Array:
    """Return the normals of one step, from the pair that `Streams.step_normals` gives."""
    return jnp.where(step & 1, pair_of_normals.imag, pair_of_normals.real)


_bits = jax.jit(lambda key: jax.random.bits(key, (2,), _U32))


def _root(key: Array) -> AnyArray:
    """Return two random words. For JAX's usual key, NumPy finds the same ones without compiling."""
    is_usual = key.dtype.name == "key<fry>" and jax.config.values["jax_threefry_partitionable"]
    if under_trace(key) or not is_usual:
        return _bits(key)
    k0, k1 = np.asarray(jax.random.key_data(key))
    first, second = _threefry((k0, k1), (np.zeros(2, _U32), np.arange(2, dtype=_U32)))
    return first ^ second


def streams(key: Key, noise_shape: tuple[int, ...]) -> Streams:
    """Derive the keys of a run. Threefry is one-to-one in (purpose, coordinate), so all differ."""
    xp = namespace(root := _root(key))
    root = xp.asarray(root)
    purpose, coordinate = xp.indices((FINEST_LEVEL + 4, math.prod(noise_shape)), _U32)
    derive = _threefry if xp is np else threefry
    keys = xp.stack(derive((root[0], root[1]), (purpose, coordinate)), axis=1)
    shaped = keys.reshape(len(keys), 2, *noise_shape)
    return Streams(keys[0, :, 0], keys[1, :, 0], shaped[2], shaped[3:])
