"""The entropy production and the entropy flow of each channel."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.linalg import expm

import pathep as pp
from exact.models import schlogl, trap
from pathep import exact

LEADS = np.array([[[0, 0.8], [0.2, 0]], [[0, 0.1], [0.9, 0]]])
STEPS = np.array([[0.2, 0.7, 0.1], [0.1, 0.3, 0.6], [0.5, 0.4, 0.1]])


def test_the_shares_are_the_sums_that_define_them():
    w = LEADS.sum(axis=0)
    p = np.stack([expm(t * (w - np.diag(w.sum(axis=1))))[0] for t in (0.3, 99)])
    flux, eye = p[:, None, :, None] * LEADS, np.eye(2)
    force = lambda a: np.log((a + eye) / (a.swapaxes(-1, -2) + eye))
    options = {"x0": 0, "t": [0.3, np.inf], "resolve": "channel"}
    level = pp.MarkovChain(LEADS)
    np.testing.assert_allclose(exact.entropy_production(level, **options), flux * force(flux))
    np.testing.assert_allclose(exact.entropy_flow(level, **options), -flux * force(LEADS))


def test_in_discrete_time_staying_has_a_share():
    p = STEPS[0]
    wanted = p[:, None] * STEPS * np.log(p[:, None] * STEPS / (p @ STEPS * STEPS.T))
    found = exact.entropy_production(pp.DiscreteChain(STEPS), x0=0, t=1, resolve="channel")
    np.testing.assert_allclose(found, wanted)


@pytest.mark.thorough
@pytest.mark.parametrize("verb", [exact.entropy_production, exact.entropy_flow])
def test_the_shares_of_a_network_add_up(verb):
    options = {"x0": [3], "t": [0.5, np.inf]}
    shares = verb(schlogl(5), **options, resolve="channel")
    assert shares.shape == (2, 4)
    np.testing.assert_allclose(shares.sum(axis=1), verb(schlogl(5), **options), rtol=1e-10)


def test_the_learning_rate_of_two_bits():
    flip, same = np.array([[0, 1], [1, 0]]), np.eye(2)
    towards = 3 * np.exp([-0.5, 0.5, 0.5, -0.5])[:, None]
    bits = pp.MarkovChain(np.stack([np.kron(flip, same), towards * np.kron(same, flip)]))
    production = exact.entropy_production(bits, resolve="channel")
    change = production + exact.entropy_flow(bits, resolve="channel")
    assert production.sum() == pytest.approx(0.3566802347, abs=1e-10)
    np.testing.assert_allclose(change.sum(axis=(1, 2)), [0.2661384152, -0.2661384152], atol=1e-10)


def test_only_a_one_way_channel_has_an_infinite_share():
    chain = pp.MarkovChain([[0, 1, 0], [2, 0, 1], [1, 1, 0]])
    shares = exact.entropy_production(chain, resolve="channel")
    assert np.argwhere(~np.isfinite(shares)).tolist() == [[2, 0]] and shares[2, 0] == np.inf


@pytest.mark.thorough
def test_the_shares_can_be_traced():
    shares = lambda a: exact.entropy_production(pp.MarkovChain(LEADS**a), resolve="channel")
    slope = (shares(1 + 1e-6) - shares(1 - 1e-6)) / 2e-6
    np.testing.assert_allclose(jax.jit(jax.jacrev(shares))(jnp.array(1.0)), slope, atol=1e-8)


def test_a_diffusion_has_no_channels():
    with pytest.raises(ValueError, match="resolve must be None, or 'channel'"):
        exact.entropy_production(trap(), resolve="channel")
