"""The core's set-ups of one matrix."""

from .._inputs import vectors
from .._inputs.core_options import SetupOptions
from .._inputs.matrices import Borrowed
from .._inputs.operators import Operator
from .._inputs.setup import Choices, Setup
from .._inputs.types import DType
from .changes import WatchedMatrix


class MatrixWithSetups(WatchedMatrix):
    """It has a set-up for each number type that it has met."""

    #: The solves that each set-up is expected to serve.
    solves = 1
    #: Whether later calls may use what earlier ones learned.
    recycle = False
    #: The number of ranks, if the matrix is one rank's block.
    ranks: int | None = None
    #: Whether something outside its `Solver` holds it, and so needs its factor after an update.
    is_lent = False

    setups: dict[tuple[DType, int], Setup]
    _log_determinants: dict[bool, float]

    def _forget(self) -> None:
        self.setups, self._log_determinants = {}, {}

    def setup(
        self,
        dtype: DType,
        n: int,
        columns: int = 1,
        rtol: float | None = None,
        given: SetupOptions | None = None,
        operator: Operator | None = None,
    ) -> Setup:
        """One that does not exist yet is made for so many `columns` and this `rtol`, with the options
        `given`. An `operator` for A is used if there is one already.
        """
        found = self.setups.get((dtype, n))
        if found is None:
            if rtol is not None or self.solves > 1 or columns > 1:
                given = given or SetupOptions()
                given.rtol, given.columns = rtol, columns
                given.solves, given.recycle = self.solves, self.recycle
            found = self.setups[dtype, n] = self._set_up(dtype, n, self.choices, given, operator)
        return found

    def _set_up(
        self,
        dtype: DType,
        n: int,
        choices: Choices,
        given: SetupOptions | None = None,
        operator: Operator | None = None,
    ) -> Setup:
        matrix = self.matrix
        if matrix.values is not None and matrix.dtype is not dtype:
            given = given or SetupOptions()
            given.epsilon = vectors.epsilon(matrix.type_with())
        return Setup(operator or Operator.of(matrix, dtype, n, choices.threads), choices, given)

    def _default_setup(self, dtype: DType, n: int) -> Setup:
        """One by the default method, which finds null vectors, whatever the caller has chosen."""
        kept = self.choices.preconditioner if self.matrix.function else None
        own = self.choices._replace(method="auto", options=None, preconditioner=kept)
        return self._set_up(dtype, n, own)

    def log_determinant(self, pseudo: bool) -> float:
        if self.matrix.function is not None:
            raise TypeError("logdet needs the entries of A, which a function hides")
        if (found := self._log_determinants.get(pseudo)) is None:
            with self._guarded():
                key, choices = (self.matrix.type_with(), self.matrix.order()), self.choices
                usual = choices.method == "auto" and not isinstance(
                    choices.preconditioner, Borrowed
                )
                setup = self._default_setup(*key) if pseudo and not usual else self.setup(*key)
                found = self._log_determinants[pseudo] = setup.solver.log_determinant(pseudo)
        return found

    def is_symmetric(self) -> bool:
        """False if A has identity rows whose columns were left in."""
        setup = self.setup(self.matrix.type_with(), self.matrix.order())
        return (setup.solver.survey or setup.operator).symmetric
