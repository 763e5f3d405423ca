"""The vibration modes of a plane truss that nothing holds."""

import matplotlib.pyplot as plt
import numpy as np
import scipy.sparse as sp
from matplotlib.collections import LineCollection
from scipy.spatial import cKDTree

import kantorovich as kv

# The joints lie on a grid, and a bar joins each to its neighbours and across each cell.
joints = np.mgrid[:31, :4].reshape(2, -1).T.astype(float)
bars = cKDTree(joints).query_pairs(1.5, output_type="ndarray")
spans = joints[bars[:, 1]] - joints[bars[:, 0]]
lengths = np.linalg.norm(spans, axis=1)

# Each row gives the stretch of one bar from the displacements of its two ends.
unknowns = (2 * bars[:, :, None] + [0, 1]).ravel()
cosines = np.c_[-spans, spans] / lengths[:, None]
stretch = sp.csr_array((cosines.ravel(), (np.repeat(np.arange(len(bars)), 4), unknowns)))
stiffness = stretch.T @ sp.diags_array(1 / lengths) @ stretch
masses = np.bincount(unknowns, np.repeat(lengths / 2, 4))

modes = kv.eigenpairs(stiffness, 9, masses, confirm=True)
rigid = np.count_nonzero(modes.values <= modes.error_bounds)
print(f"{rigid} rigid motions. {modes.message}")

figure, axes = plt.subplots(3, 2, figsize=(10, 5), layout="constrained")
for ax, value, mode in zip(axes.flat, modes.values[rigid:], modes.vectors.T[rigid:], strict=True):
    moved = joints + 1.5 * mode.reshape(-1, 2) / abs(mode).max()
    ax.add_collection(LineCollection(joints[bars], colors="0.85", linewidths=0.5))
    ax.add_collection(LineCollection(moved[bars], linewidths=0.7))
    ax.set(title=f"ω = {np.sqrt(value):.4f}", aspect="equal", xlim=(-2, 32), ylim=(-2, 5))
    ax.axis("off")
figure.savefig("vibration_modes.png", dpi=110)
