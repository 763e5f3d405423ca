"""-Δu = 1 on the unit square, assembled by scikit-fem."""

import skfem
from skfem.models.poisson import laplace, unit_load

import kantorovich as kv

basis = skfem.Basis(skfem.MeshTri().refined(7), skfem.ElementTriP1())
# `enforce` leaves identity rows with their columns in place. They need no special care.
A, b = skfem.enforce(laplace.assemble(basis), unit_load.assemble(basis), D=basis.get_dofs())
result = kv.solve(A, b)
print(result.message)
print(f"{basis.N} unknowns, peak {result.x.max():.4f}")
