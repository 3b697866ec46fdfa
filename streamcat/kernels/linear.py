"""Small linear solves for kernels, where a call to LAPACK would cost more than the work."""

from typing import Any

from numpy.typing import NDArray

from streamcat.kernels.jit import hot


@hot
def solve_symmetric(matrix: NDArray[Any], vector: NDArray[Any], size: int) -> None:
    """Solve `matrix[:size, :size] x = vector[:size]` for a positive definite matrix.

    It is Gaussian elimination in place: `vector` becomes x, and `matrix` is overwritten.
    """
    for a in range(size):
        scale = 1.0 / matrix[a, a]
        for b in range(a + 1, size):
            factor = matrix[a, b] * scale
            vector[b] -= factor * vector[a]
            for j in range(b, size):
                matrix[b, j] -= factor * matrix[a, j]
    for a in range(size - 1, -1, -1):
        for b in range(a + 1, size):
            vector[a] -= matrix[a, b] * vector[b]
        vector[a] /= matrix[a, a]
