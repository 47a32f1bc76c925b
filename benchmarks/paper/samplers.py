"""MALA and NUTS from BlackJAX, on JAX log densities."""

from functools import partial

import blackjax
import jax
import numpy as np

jax.config.update("jax_enable_x64", True)

SAMPLERS = ["MALA", "NUTS"]


def run(algorithm, key, start, length):
    def step(state, key):
        state, _ = algorithm.step(key, state)
        return state, state.position

    return jax.lax.scan(step, algorithm.init(start), jax.random.split(key, length))[1]


@partial(jax.jit, static_argnums=(0, 1, 2))
def _chain(sampler, log_density, length, key, start, step_size, data):
    def target(x):
        return log_density(x, *data)

    if sampler == "MALA":
        return run(blackjax.mala(target, step_size), key, start, length)
    if sampler == "NUTS":
        mass = jax.numpy.ones(len(start))
        return run(blackjax.nuts(target, step_size, mass, max_num_doublings=7), key, start, length)
    warmup_key, key = jax.random.split(key)
    warmup = blackjax.window_adaptation(blackjax.nuts, target, is_mass_matrix_diagonal=False)
    (state, tuned), _ = warmup.run(warmup_key, start, length)
    return run(blackjax.nuts(target, **tuned), key, state.position, length)


def sample(sampler, log_density, starts, length, step_size, seed, data=()):
    """Return (chain, draw, d) draws. Only "tuned NUTS" adapts, or discards a warm-up."""
    keys = jax.random.split(jax.random.key(seed), len(starts))
    pairs = zip(keys, starts, strict=True)
    return np.array(
        [_chain(sampler, log_density, length, *pair, step_size, data) for pair in pairs]
    )
