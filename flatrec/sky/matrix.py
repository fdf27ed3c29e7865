"""Small matrices over the fields, with an array of modes in each entry.

An entry that is zero by symmetry is absent, so that no transform is ever spent on it.
"""

from flatrec.arrays import Array

Matrix = dict[tuple[int, int], Array]


def transpose(matrix: Matrix) -> Matrix:
    return {(j, i): values for (i, j), values in matrix.items()}


def add_to(matrix: Matrix, entry: tuple[int, int], values: Array) -> None:
    matrix[entry] = matrix[entry] + values if entry in matrix else values


def multiply(first: Matrix, *others: Matrix) -> Matrix:
    for second in others:
        product: Matrix = {}
        for (i, k), left in first.items():
            for (row, j), right in second.items():
                if row == k:
                    add_to(product, (i, j), left * right)
        first = product
    return first
