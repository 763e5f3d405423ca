"""The certifiers of one matrix."""

import math

from .._inputs import vectors
from .._inputs.core_options import SetupOptions
from .._inputs.operators import Stored
from .._inputs.setup import Setup
from .._inputs.types import Array, DType, VectorLike
from .._proof import Arguments, Certifier, ahead
from .._proof.claims import Given
from .._proof.inverse import InverseBound
from .._results import report
from .._results.classes import Certificate
from .setups import MatrixWithSetups


class MatrixWithProofs(MatrixWithSetups):
    """It has a certifier for each number type, and may have a proof from before it was set up."""

    _certifiers: dict[tuple[DType, int], Certifier]
    _known: InverseBound | str | None

    def _forget(self) -> None:
        super()._forget()
        self._certifiers, self._known = {}, None

    def _prove_first(self, dtype: DType, n: int) -> None:
        """A proof that needs a factor comes before the set-up, whose plan is then offered that."""
        choices, matrix = self.choices, self.matrix
        free = choices.method == "auto" and choices.preconditioner in (None, "auto")
        told = choices.smallest_eigenvalue is not None or choices.nullspace is not None
        stored = matrix.values is not None and matrix.dtype == dtype == vectors.doubled(dtype)
        if free and stored and not (told or choices.risk or self.setups):
            operator = Stored(matrix, dtype, choices.threads)
            self._known, factor = ahead(operator, choices.budget)
            self.setup(dtype, n, given=SetupOptions(factor=factor), operator=operator)

    def _certifier(self, dtype: DType, n: int) -> Certifier:
        """Proofs work in double precision, and solve with conjugate gradient whatever the method."""
        key, choices = (vectors.doubled(dtype), n), self.choices
        if key not in self._certifiers:
            setup = self.setup(*key) if choices.method == "auto" else self._default_setup(*key)
            accuracy = vectors.epsilon(self.matrix.type_with() if self.matrix.dtype else dtype)
            self._certifiers[key] = Certifier(self._arguments(setup, accuracy))
        return self._certifiers[key]

    def _arguments(self, setup: Setup, accuracy: float) -> Arguments:
        return Arguments(setup, accuracy, self._known)

    def certify(self, b: VectorLike, x: VectorLike, project: bool = False) -> Certificate:
        with self._guarded():
            rhs = vectors.read(b, "b", self.matrix.n)
            answer = vectors.matching(x, "x", rhs)
            dtype = self.matrix.type_with(rhs, answer)
            rounded = self.rounded or vectors.is_rounded(b) or vectors.is_rounded(x)
            given, wide = as_given(rhs, rounded, project), vectors.doubled(dtype)
            rows = (
                vectors.block(v, wide, name, copy=True) for v, name in ((rhs, "b"), (answer, "x"))
            )
            pairs = list(zip(*rows, strict=True))
            self._prove_first(dtype, len(rhs))
            certifier = self._certifier(dtype, len(rhs))
            certificates = [certifier.certify(side, guess, given)[0] for side, guess in pairs]
        return certificates[0] if rhs.ndim == 1 else report.worst_certificate(certificates)


def epsilon_of(rhs: Array) -> float:
    return vectors.epsilon(vectors.working_type(rhs.dtype))


def as_given(rhs: Array, rounded: bool, project: bool) -> Given:
    return Given(rounded, math.inf if project else epsilon_of(rhs))
