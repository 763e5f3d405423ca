"""A matrix with all that is kept about it. Each file adds one job to the class of the file before.

`changes` notices a change in place, `setups` keeps the core's set-ups, `proofs` the certifiers, and
`solving` makes the trip to the core and back. `constrained` makes that trip for a matrix with constraints.
"""

from .solving import System

__all__ = ["System"]
