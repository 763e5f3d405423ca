"""The heat equation by Crank–Nicolson steps, with one `Solver` for all of them."""

import numpy as np
import scipy.sparse as sp

import kantorovich as kv

side, dt, steps = 127, 1e-3, 50
half_step = dt / 2 * (side + 1) ** 2 * kv.gallery.poisson(side, side)
solver = kv.Solver(sp.eye_array(side**2) + half_step)

wave = np.sin(np.pi * np.arange(1, side + 1) / (side + 1))
u = np.outer(wave, wave).ravel()
for _ in range(steps):
    u = solver.solve(u - half_step @ u, x0=u).x
print(solver)
print(f"centre {u.max():.4f}, exact {np.exp(-2 * np.pi**2 * dt * steps):.4f}")
