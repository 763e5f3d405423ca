"""Reading and writing matrices and vectors, in standard formats only."""

from .reading import read
from .writing import write

__all__ = ["read", "write"]
