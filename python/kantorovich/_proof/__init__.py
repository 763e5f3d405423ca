"""Proofs of how wrong an answer can be.

`rounding` has the arithmetic, `comparison`, `cholesky`, `laplacian` and `inverse` bound A⁻¹, `enclosure`
encloses residuals, and `certifier` joins them. Every claim passes through `claims`. Each argument
stands beside its code.
"""

from .certifier import Certifier, ahead
from .refinement import refine

__all__ = ["Certifier", "ahead", "refine"]
