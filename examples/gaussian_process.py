"""Gaussian-process regression, with a proved bound on what the solve adds to each prediction."""

import numpy as np
from scipy.spatial.distance import cdist

import kantorovich as kv


def matern(x, y):
    r = cdist(x, y) * 3**0.5 / 0.3
    return (1 + r) * np.exp(-r)


rng, noise = np.random.default_rng(0), 1e-2
points, new = rng.random((2000, 2)), np.array([[0.25, 0.5]])
values = np.sin(6 * points[:, 0]) + noise**0.5 * rng.standard_normal(2000)
K = matern(points, points) + noise * np.eye(2000)

# A kernel is semi-definite, so the noise bounds λ₁. The 1% covers the rounding of its entries.
result = kv.solve(K, values, stop="error", rtol=1e-9, smallest_eigenvalue=0.99 * noise)
cross = matern(new, points)[0]
doubt = np.linalg.norm(cross) * result.certificate.error.upper
print(f"prediction {cross @ result.x:.6f} (truth {np.sin(1.5):.6f})")
print(f"the solve's share of its error is proved below {doubt:.0e}: {result.certificate.proof}")
