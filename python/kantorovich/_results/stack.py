"""What a stack of systems returns."""

from dataclasses import dataclass, field

import numpy as np

from .._inputs.types import Array
from .classes import Result


@dataclass(frozen=True, eq=False, repr=False)
class StackResult(Result):
    """A `Result` whose scalars are the worst over a stack, and whose history is empty.

    Attributes
    ----------
    solved : ndarray of bool
        Whether each system met the rule, in the shape of the stack.
    relative_residuals : ndarray
        ``‖b − Ax‖ / ‖b‖`` of each system, for its worst column.
    failures : dict
        For the index of each system that is not solved, the reason. If it was refused, as one that
        is not positive definite is, its x is NaN.
    results : dict
        The whole `Result` of each system that was solved by itself: one that is large or hard, or
        all of them if an option asks for steps or for a proof.
    """

    solved: Array = field(default_factory=lambda: np.zeros(0, bool))
    relative_residuals: Array = field(default_factory=lambda: np.zeros(0))
    failures: dict[tuple[int, ...], str] = field(default_factory=dict)
    results: dict[tuple[int, ...], Result] = field(default_factory=dict)

    def __repr__(self) -> str:
        return (
            f"StackResult(solved={np.count_nonzero(self.solved)} of {self.solved.size}, "
            f"relative_residual={self.relative_residual:.2g})"
        )
