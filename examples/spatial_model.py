"""Fits a spatial model by its marginal likelihood, and plots what it then knows of the field.

The field x on a grid has the sparse precision Q = τ(κ²I + L)², a Matérn model. It is seen at a few cells,
with noise: y = Hx + ε. Given y it is Gaussian with the precision P = Q + HᵀH/σ².

A second, intrinsic model has the precision of a graph Laplacian. That says nothing of the field's level, so
the field is made to sum to zero.
"""

import matplotlib.pyplot as plt
import numpy as np
import scipy.sparse as sp
from scipy.optimize import minimize

import kantorovich as kv

side, count, rng = 60, 900, np.random.default_rng(0)
laplacian, identity = kv.gallery.poisson(side, side), sp.eye_array(side**2, format="csr")
H = identity[rng.choice(side**2, count, replace=False)]


def precision(kappa, tau):
    root = laplacian + kappa**2 * identity
    return tau * (root @ root)


true = 0.2, 2.0, 0.2
prior = kv.cho_factor(precision(*true[:2]))
field = prior.sample(rng=rng)
y = H @ field + true[2] * rng.standard_normal(count)
# Every precision below has this pattern, so the ordering is found only once.
posterior = prior.copy()


def deviance(logarithms):
    """−2 log p(y), but for a constant."""
    kappa, tau, sigma = np.exp(logarithms)
    prior.factorize(Q := precision(kappa, tau))
    posterior.factorize(Q + H.T @ H / sigma**2)
    evidence = H.T @ y / sigma**2
    misfit = y @ y / sigma**2 - evidence @ posterior.solve(evidence)
    return misfit + posterior.logdet() - prior.logdet() + 2 * count * np.log(sigma)


best = minimize(deviance, np.log([0.5, 1.0, 0.5]), method="Nelder-Mead", tol=1e-2).x
deviance(best)
kappa, tau, sigma = np.exp(best)
mean, deviation = posterior.solve(H.T @ y / sigma**2), np.sqrt(posterior.inv_diagonal())
print(f"kappa {kappa:.2f}, tau {tau:.2f}, sigma {sigma:.2f}; the truth is {true}")
print(
    f"{np.mean(abs(field - mean) < 1.96 * deviation):.0%} of the cells lie in their 95% intervals"
)

# The intrinsic model is scaled so that the geometric mean of its variances is 1 (Sørbye and Rue, 2014).
structure = laplacian - sp.diags_array(laplacian.sum(axis=1))
intrinsic = kv.cho_factor(structure, nullspace="constants")
scale = np.exp(np.log(intrinsic.inv_diagonal()).mean())
intrinsic.factorize(scale * structure)
centred = intrinsic.sample(rng=rng)
print(
    f"the sum-to-zero model is scaled by {scale:.2f}, and a sample has the sum {centred.sum():.0e}"
)

pictures = {
    "mean": mean,
    "standard deviation": deviation,
    "a sample": mean + posterior.sample(rng=rng),
    "a sum-to-zero sample": centred,
}
figure, axes = plt.subplots(1, 4, figsize=(16, 3.5), layout="constrained")
for ax, (title, values) in zip(axes, pictures.items(), strict=True):
    figure.colorbar(ax.imshow(values.reshape(side, side)))
    ax.set(title=title, xticks=[], yticks=[])
figure.savefig("spatial_model.png")
