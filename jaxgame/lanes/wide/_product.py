"""A matrix times a vector, which is most of what a dense community's step costs."""

import numpy as np

from jaxgame.lanes.wide._function import Function
from jaxgame.lanes.wide._memory import Shape

# A fused multiply-add takes four cycles and two start in each, so it takes this many independent
# sums to keep a core busy. A short matrix has too few rows for that, and splits its columns.
_BUSY_SUMS, _MOST_SPLITS = 8, 4


def product(
    f: Function, dtype: np.dtype, shape: Shape, strides: Shape, stride: int, width: int
) -> None:
    """The body of `Product`, for the pointers %out, %vector and %panels.

    `shape` and `strides` are the panels', and `stride` is the vector's. The flag %backward reverses
    the order of the panels, which changes no result. Where a matrix does not quite fit a cache,
    each product can so begin with the part that the last one left there.
    """
    (count, columns, height), vectors = shape, shape[2] // width
    splits = max(1, min(_BUSY_SUMS // vectors, _MOST_SPLITS, columns))

    def place(pointer: str, index: str, stride: int) -> str:
        return f.moved(pointer, dtype, f.add(f"mul i64 {index}, {stride}"))

    def add_column(sums: list[list[str]], entries: str, matrix: str, k: int) -> None:
        weight = f.read(dtype, f.moved(entries, dtype, k * stride), stride=0)
        for i, each in enumerate(sums):
            column = f.read(dtype, f.moved(matrix, dtype, k * strides[1] + i * width))
            each[1] = f.multiply_add(dtype, column, weight, each[1])

    with f.vectors(width), f.counted(count) as turn:
        from_end = f.add(f"sub i64 {count - 1}, {turn}")
        p = f.add(f"select i1 %backward, i64 {from_end}, i64 {turn}")
        panel, kind = place("%panels", p, strides[0]), f.type(dtype)
        groups = [[[kind, "zeroinitializer"] for _ in range(vectors)] for _ in range(splits)]
        even = columns - columns % splits
        with f.counted(even, splits, [each for sums in groups for each in sums]) as k:
            entries, matrix = place("%vector", k, stride), place(panel, k, strides[1])
            for j, sums in enumerate(groups):
                add_column(sums, entries, matrix, j)
        for sums, last in zip(groups, range(even, columns), strict=False):
            add_column(sums, "%vector", panel, last)
        out = place("%out", p, height)
        for i in range(vectors):
            total = groups[0][i][1]
            for sums in groups[1:]:
                total = f.add(f"fadd {kind} {total}, {sums[i][1]}")
            f.write(dtype, f.moved(out, dtype, i * width), total)
