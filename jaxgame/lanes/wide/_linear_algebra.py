"""Products and factorisations of whole matrices. What costs n³ goes to BLAS and LAPACK."""

import ctypes
import functools
import math
import operator
from collections.abc import Callable
from typing import Any

import numpy as np

from jaxgame.lanes._loop import Unsupported
from jaxgame.lanes.wide._array_rules import clamped, iota, pad, reshape, transpose
from jaxgame.lanes.wide._builder import Array, Builder
from jaxgame.lanes.wide._memory import INDEX, Life, Shape, View
from jaxgame.lanes.wide._statements import Call, Product, Store

# The sums that a product with a vector keeps in registers at once. AVX2 has 16 registers.
_MOST_SUMS = 12
# A product of matrices with fewer multiplications than this costs less than a call of BLAS.
_LEAST_FOR_BLAS = 256
_FORTRAN_INTEGER = np.dtype("i4")


@functools.cache
def _address(name: str) -> int:
    """Where a routine is, by the interface that SciPy offers to Cython and that JAX uses too."""
    from scipy.linalg import cython_blas, cython_lapack

    capsule = (cython_blas.__pyx_capi__ | cython_lapack.__pyx_capi__)[name]
    python, text = ctypes.pythonapi, ctypes.c_char_p
    label = ctypes.PYFUNCTYPE(text, ctypes.py_object)(("PyCapsule_GetName", python))
    pointer = ctypes.PYFUNCTYPE(ctypes.c_void_p, ctypes.py_object, text)
    return pointer(("PyCapsule_GetPointer", python))(capsule, label(capsule))


def _call(b: Builder, name: str, *arguments: View | str | int | float, writes: list[View]) -> None:
    """Call a routine for the precision of its first result. Fortran takes all by address."""
    dtype = writes[0].dtype

    def in_memory(value: Any) -> View:
        if isinstance(value, View):
            return value
        if isinstance(value, str):
            return b.table(np.array(ord(value), np.uint8))
        return b.table(np.array(value, dtype if isinstance(value, float) else _FORTRAN_INTEGER))

    routine = b.table(np.array(_address(("d" if dtype.itemsize == 8 else "s") + name), np.uint64))
    views = [in_memory(value) for value in arguments]
    b.add(Call(routine, views), [routine, *views], writes)
    b.calls_blas = True


def _by_columns(b: Builder, x: Array) -> View:
    """A copy of a matrix, or of a stack of them, laid out as Fortran expects."""
    axes = [*range(len(x.shape) - 2), len(x.shape) - 1, len(x.shape) - 2]
    return b.copied(transpose(b, x, permutation=axes)).transposed(axes)


def _leading(matrix: View) -> int:
    """The distance between columns, which LAPACK wants even where there is but one."""
    rows, columns = matrix.shape
    return matrix.strides[1] if columns > 1 else rows


def _for_fortran(b: Builder, matrix: View) -> tuple[View, bool]:
    """A matrix by columns, copied only if it must be, and whether it is the transpose."""
    for view, flipped in ((matrix, False), (matrix.transposed((1, 0)), True)):
        if view.strides[0] == 1 and _leading(view) >= view.shape[0]:
            return view, flipped
    return _by_columns(b, b.load(matrix)), False


def _each_matrix(b: Builder, views: list[View], results: int, batch: Any, act: Any) -> None:
    """Apply `act` to each matrix of some stacks, of which the first `results` are written."""
    with b.each_place(batch, views[:results]) as place:
        act(*(functools.reduce(View.at, place, view) for view in views))


# Products.


def _dot(b: Builder, x: Array, y: Array, *, dimension_numbers: Any, dtype: Any, **_: Any) -> Array:
    stacks: list[Array] = []
    shape: list[int] = []
    for a, summed, batch in zip((x, y), *dimension_numbers, strict=True):
        free = [d for d in range(len(a.shape)) if d not in (*summed, *batch)]
        sizes = [math.prod(a.shape[d] for d in dims) for dims in (batch, free, summed)]
        shape += [a.shape[d] for d in (free if stacks else [*batch, *free])]
        a = transpose(
            b, a._replace(node=a.node.astype(dtype)), permutation=[*batch, *free, *summed]
        )
        stacks.append(reshape(b, a, tuple(sizes)))
    x, y = stacks
    key = ("dot", x.shape, x.node, y.shape, y.node)
    return reshape(b, b.once(key, lambda: _times_transpose(b, x, y)), tuple(shape))


def _times_transpose(b: Builder, x: Array, y: Array) -> Array:
    """out[s, i, j] = Σ_k x[s, i, k] y[s, j, k]."""
    (stack, m, k), n = x.shape, y.shape[1]
    if x.dtype.kind == "f" and k > 1:
        if min(m, n) > 1 and m * n * k >= _LEAST_FOR_BLAS:
            return _matrix_product(b, x, y)
        if stack == min(m, n) == 1 < max(m, n):
            matrix, vector = (x, y) if m > 1 else (y, x)
            if (panels := _panels(b, b.stored(matrix).squeezed())) is not None:
                out = b.fresh((panels.shape[0], panels.shape[2]), x.dtype)
                entries = b.stored(vector).squeezed()
                b.add(Product(out, entries, panels), [entries, panels], [out])
                return b.load(out._replace(shape=(m * n,), strides=(1,)).expanded((1, m, n)))
    shape = (stack, m, n, k)
    terms = b.broadcast(x, shape, (0, 1, 3)).node * b.broadcast(y, shape, (0, 2, 3)).node
    return b.reduced(Array(shape, terms), [3], operator.add, 0)


def _panels(b: Builder, matrix: View) -> View | None:
    """A matrix as [panel, column, row within the panel], if that costs nothing at each step.

    A panel's sums stay in registers while its columns stream past, and no sum runs across a vector.
    The last panel may run past the matrix, and what it gives there is never read.
    """
    (rows, columns), vectors = matrix.shape, math.ceil(matrix.shape[0] / b.width)
    height = b.width * math.ceil(vectors / math.ceil(vectors / _MOST_SUMS))
    count, (down, across) = math.ceil(rows / height), matrix.strides
    panels = matrix._replace(shape=(count, columns, height), strides=(height * down, across, down))
    if matrix.buffer.life is not Life.FIXED or matrix.shift is not None:
        return panels if down == 1 else None

    def pack() -> View:
        packed, last = b.fresh(panels.shape, matrix.dtype, Life.FIXED), count - 1
        b.store(packed.part(0, 0, last), b.load(panels.part(0, 0, last)))
        target, source = (v.at(last).part(1, 0, rows - last * height) for v in (packed, panels))
        b.store(target, b.load(source), partial=True)
        return packed

    with b.inside(b.preparation):
        return b.once(("panels", matrix), pack)


def _matrix_product(b: Builder, x: Array, y: Array) -> Array:
    (stack, m, k), n = x.shape, y.shape[1]

    def multiply(out: View, x: View, y: View) -> None:
        # By rows `out` is x yᵀ, so by columns it is y xᵀ.
        (y, y_flipped), (x, x_flipped) = _for_fortran(b, y), _for_fortran(b, x)
        form = ("T" if y_flipped else "N", "N" if x_flipped else "T", n, m, k)
        factors = (1.0, y, _leading(y), x, _leading(x))
        _call(b, "gemm", *form, *factors, 0.0, out, out.strides[0], writes=[out])

    out = b.fresh((stack, m, n), x.dtype)
    _each_matrix(b, [out, b.stored(x), b.stored(y)], 1, (stack,), multiply)
    return b.load(out)


def _convolution(b: Builder, x: Array, weights: Array, *, shape: Shape, **params: Any) -> Array:
    """A sum of shifted views, each times a weight. It is how stencils and kernels are written."""
    if params["feature_group_count"] != 1 or params["batch_group_count"] != 1:
        raise Unsupported("a convolution in groups")
    # Each becomes (batch or output feature, input feature, *space).
    x_axes, weight_axes, result_axes = params["dimension_numbers"]
    x, weights = transpose(b, x, permutation=x_axes), transpose(b, weights, permutation=weight_axes)
    ends = zip(params["padding"], params["lhs_dilation"], strict=True)
    config = [(0, 0, 0)] * 2 + [(low, high, apart - 1) for (low, high), apart in ends]
    view = b.stored(pad(b, x, Array((), x.node.like(0)), padding_config=config))

    (batch, features, *space), (_, *summed) = (shape[a] for a in result_axes), weights.shape
    along_weights, along_result = (
        np.multiply(view.strides[2:], params[name]).tolist()
        for name in ("rhs_dilation", "window_strides")
    )
    whole = (batch, features, *summed, *space)
    strides = (view.strides[0], 0, view.strides[1], *along_weights, *along_result)
    terms = b.load(view._replace(shape=whole, strides=strides)).node
    terms *= b.broadcast(weights, whole, range(1, 2 + len(summed))).node
    total = b.reduced(Array(whole, terms), range(2, 2 + len(summed)), operator.add, 0)
    return transpose(b, total, permutation=np.argsort(result_axes).tolist())


# Factorisations.


def _lu(b: Builder, x: Array) -> list[Array]:
    *batch, rows, columns = x.shape
    factors, from_one = _by_columns(b, x), b.fresh((*batch, min(rows, columns)), _FORTRAN_INTEGER)

    def factor(matrix: View, pivots: View) -> None:
        info = b.fresh((), _FORTRAN_INTEGER)
        arguments = (rows, columns, matrix, _leading(matrix), pivots, info)
        _call(b, "getrf", *arguments, writes=[matrix, pivots, info])

    _each_matrix(b, [factors, from_one], 2, batch, factor)
    pivots = Array(from_one.shape, b.load(from_one).node - 1)
    return [b.load(factors), pivots, _permutation(b, pivots, permutation_size=rows)]


def _permutation(b: Builder, pivots: Array, *, permutation_size: int) -> Array:
    """The order of the rows after each in turn is swapped with its pivot."""
    *batch, steps = pivots.shape
    shape = (*batch, permutation_size)
    order = b.copied(iota(b, dtype=pivots.dtype, shape=shape, dimension=len(batch)))

    def permute(order: View, pivots: View) -> None:
        with b.repeat(steps, [order]) as i:
            partner = clamped(b.load(pivots.at(i)).node, permutation_size - 1)
            one, other = order.at(i), order.at(partner)
            b.add_pass([Store(one, b.load(other).node), Store(other, b.load(one).node)])

    _each_matrix(b, [order, b.stored(pivots)], 1, batch, permute)
    return b.load(order)


def _triangular_solve(
    b: Builder,
    a: Array,
    x: Array,
    *,
    left_side: bool,
    lower: bool,
    transpose_a: bool,
    unit_diagonal: bool,
    **_: Any,
) -> Array:
    def solve(x: View, a: View) -> None:
        a, flipped = _for_fortran(b, a)
        half, diagonal = "L" if lower != flipped else "U", "U" if unit_diagonal else "N"
        if left_side and x.shape[1] == 1:  # The routine for a matrix would first repack `a`.
            form = (half, "T" if transpose_a != flipped else "N", diagonal, x.shape[0])
            _call(b, "trsv", *form, a, _leading(a), x, 1, writes=[x])
        else:
            side = ("L" if left_side else "R", half, "T" if transpose_a != flipped else "N")
            _call(
                b,
                "trsm",
                *side,
                diagonal,
                *x.shape,
                1.0,
                a,
                _leading(a),
                x,
                _leading(x),
                writes=[x],
            )

    out = _by_columns(b, x)
    _each_matrix(b, [out, b.stored(a)], 1, x.shape[:-2], solve)
    return b.load(out)


def _cholesky(b: Builder, x: Array) -> Array:
    """The lower triangle of the result is the factor, or NaN unless `x` is positive definite."""
    *batch, n, _ = x.shape
    out, info = _by_columns(b, x), b.fresh(tuple(batch), _FORTRAN_INTEGER)

    def factor(matrix: View, info: View) -> None:
        _call(b, "potrf", "L", n, matrix, _leading(matrix), info, writes=[matrix, info])

    _each_matrix(b, [out, info], 2, batch, factor)
    failed = b.broadcast(b.load(info), x.shape, range(len(batch))).node.astype(INDEX).ne(0)
    return Array(x.shape, failed.where(math.nan, b.load(out).node))


RULES: dict[str, Callable[..., Any]] = {
    "dot_general": _dot,
    "conv_general_dilated": _convolution,
    "lu": _lu,
    "lu_pivots_to_permutation": _permutation,
    "triangular_solve": _triangular_solve,
    "cholesky": _cholesky,
}
