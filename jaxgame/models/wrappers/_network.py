"""A user's network as a list of links, which is part of a model's structure."""

import sys
from typing import Any, NamedTuple, Protocol

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxgame.common._arrays import floats, is_traced
from jaxgame.common._errors import InputError

# A product with the whole matrix is faster than a pass over the links once this share of all pairs
# is linked, since it runs in vectors.
_DENSE_SHARE = 1 / 8
# Up to this many patches the links cost little, and keep a uniform state exactly so.
_FEW_PATCHES = 16


class SparseMatrix(Protocol):
    """A matrix or an array of `scipy.sparse`."""

    def tocoo(self) -> object: ...


class Graph(Protocol):
    """A graph of NetworkX."""

    def adjacency(self) -> object: ...


class Network(NamedTuple):
    """The links. They are kept as bytes, which can be hashed and compared but not changed."""

    size: int
    targets: bytes
    sources: bytes
    weights: bytes

    def links(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """For each entry of the matrix off its diagonal: its row, its column and its value."""
        rows, columns = (np.frombuffer(part, "<i4") for part in (self.targets, self.sources))
        return rows, columns, np.frombuffer(self.weights, "<f8")

    def exchange(self, x: Array) -> Array:
        """Σ_j network_ij (x_j - x_i), for each patch i."""
        rows, columns, weights = self.links()
        if self.size > _FEW_PATCHES and len(weights) > _DENSE_SHARE * self.size**2:
            matrix = np.diag(-np.bincount(rows, weights, self.size))
            matrix[rows, columns] = weights
            return jnp.asarray(matrix, x.dtype) @ x
        flows = jnp.asarray(weights, x.dtype) * (x[columns] - x[rows])
        return jnp.zeros_like(x).at[rows].add(flows)


def as_network(network: Any) -> Network:
    """From a dense or sparse matrix, or a NetworkX graph."""
    from scipy import sparse

    if is_traced(network):
        raise InputError(
            "`network` is part of the model's structure, so it cannot be traced or swept. Vary "
            "`migration`, or make one model for each network."
        )
    # Whoever has a graph has imported NetworkX, which we do not need otherwise.
    if (networkx := sys.modules.get("networkx")) and isinstance(network, networkx.Graph):
        network = networkx.to_scipy_sparse_array(network) if len(network) else np.zeros((0, 0))
    if not sparse.issparse(network):
        floats("network", network)
        network = np.asarray(network, float)
    if network.ndim != 2 or network.shape[0] != network.shape[1] or not network.shape[0]:
        raise InputError(
            f"`network` has shape {network.shape}; give a square matrix, with one row and one "
            "column for each patch, or a NetworkX graph."
        )
    matrix = sparse.coo_array(network, copy=True)
    floats("network", matrix.data)
    matrix = matrix.astype(float)
    matrix.sum_duplicates()  # This sorts them too, so equal networks have equal bytes.
    linked = (matrix.row != matrix.col) & (matrix.data != 0)
    rows, columns, weights = matrix.row[linked], matrix.col[linked], matrix.data[linked]
    for k in np.flatnonzero(~((weights > 0) & (weights < np.inf)))[:1]:
        raise InputError(
            f"`network[{rows[k]},{columns[k]}]` is {weights[k]:g}, but a link's weight must be at "
            "least 0 and finite. Give the matrix of links, and not its Laplacian."
        )
    packed = (rows.astype("<i4"), columns.astype("<i4"), weights.astype("<f8"))
    return Network(int(matrix.shape[0]), *(part.tobytes() for part in packed))
