"""The zig-zag of steepest descent, and the start from which the Kantorovich estimate is sharp."""

import matplotlib.pyplot as plt
import numpy as np

import kantorovich as kv

A, b = np.array([[2.6, -3.2], [-3.2, 7.4]]), np.array([-0.6, 4.2])
worst = kv.theory.worst_start(A, b)
print(f"Kantorovich rate: {kv.theory.rate(A):.6f}")
for name, x0 in (("some start", [0.0, 0.0]), ("worst start", worst)):
    run = kv.solve(A, b, x0, method="steepest_descent", keep_iterates=True)
    print(f"{name}: {kv.check(A, b, run).observed_rate:.6f} a step, {run.iterations} steps")

methods = {"steepest descent": "steepest_descent", "Gauss–Seidel": "gauss_seidel", "CG": "cg"}
runs = {name: kv.solve(A, b, worst, method=m, keep_iterates=True) for name, m in methods.items()}
figure, (left, right) = plt.subplots(1, 2, figsize=(10, 4.6), layout="constrained")
kv.plot.path(A, b, runs, ax=left)
kv.plot.path(A, b, runs, sphere=True, ax=right)
figure.savefig("zigzag.png", dpi=110)
