"""Ridge logistic regression. The ridge is the convexity, and so bounds the distance to go."""

import numpy as np
from scipy.special import expit

import kantorovich as kv

rng, ridge = np.random.default_rng(0), 1e-2
X = rng.standard_normal((5000, 40))
y = np.sign(X @ rng.standard_normal(40) + rng.standard_normal(5000))


def loss(w):
    return np.logaddexp(0, -y * (X @ w)).mean() + ridge / 2 * w @ w


def gradient(w):
    return -X.T @ (y * expit(-y * (X @ w))) / len(y) + ridge * w


result = kv.minimize(loss, np.zeros(40), gradient, convexity=ridge)
print(result.message)
print(f"accuracy {np.mean(np.sign(X @ result.x) == y):.3f}")
print(f"the weights are within {result.certificate.error.upper:.1e} of the best")
