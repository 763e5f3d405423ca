"""Recover the conductivity of a rod from its temperatures, by gradient descent through the solve."""

import jax
import jax.numpy as jnp
import numpy as np
from jax.experimental.sparse import BCOO
from scipy.optimize import minimize

import kantorovich as kv

jax.config.update("jax_enable_x64", True)
n = 40
own, left = np.arange(n), np.arange(n - 1)
places = np.c_[np.r_[own, left, left + 1], np.r_[own, left + 1, left]]
loads = np.c_[np.ones(n), np.linspace(-1, 2, n)]


def temperatures(log_conductivity):
    k = jnp.exp(log_conductivity)  # one value for each of the n + 1 links
    values = jnp.concatenate([k[:-1] + k[1:], -k[1:-1], -k[1:-1]])
    return kv.jax.solve(BCOO((values, places), shape=(n, n)), loads, rtol=1e-12)


truth = 0.7 * np.sin(np.linspace(0, 6, n + 1))
observed = temperatures(truth)


def misfit(log_conductivity):
    gap = temperatures(log_conductivity) - observed
    return (jnp.diff(gap, axis=0, prepend=0, append=0) ** 2).sum()


found = minimize(jax.jit(jax.value_and_grad(misfit)), np.zeros(n + 1), jac=True, method="L-BFGS-B")
print(f"{found.nit} steps, largest relative error {abs(np.expm1(found.x - truth)).max():.4f}")
