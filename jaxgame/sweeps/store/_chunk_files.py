"""The chunks of a sweep's store, each one stretch of the flattened grid.

They are written here and not through `zarr`, which neither syncs a file to disk nor orders one
array's chunk after another's.
"""

import dataclasses
import math
import os
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from jaxgame.common._errors import InputError
from jaxgame.common._files import write_file
from jaxgame.common._status import Status
from jaxgame.measures._measure import Variable
from jaxgame.sweeps.store._folder import manifest, sync

PIECES = 64
"""The chunks in a store of moderate size. More lose less to a kill, and cost more files."""
# The largest chunk, in points and in bytes. A writer and a reader each hold a whole one.
_MOST_POINTS = 2**18
_MOST_BYTES = 2**25


def chunk_points(size: int, width: int, at_least: int = 1) -> int:
    """How many points to a chunk: about `PIECES` chunks, fewer for a small grid, more if huge.

    There are `at_least` so many chunks, if there are so many points.
    """
    pieces = max(min(PIECES, math.isqrt(size)), at_least)
    return min(max(1, -(-size // pieces)), most_points(width))


def most_points(width: int) -> int:
    """The points in the largest chunk, if each has `width` bytes of results."""
    return max(1, min(_MOST_POINTS, _MOST_BYTES // width))


def chunk_shape(shape: Sequence[int], points: int) -> list[int]:
    """A chunk of at most `points` that is whole along the last dimensions, so has no gaps."""
    chunks = []
    for length in reversed(shape):
        pieces = -(-length // max(points, 1))
        chunks.append(-(-length // pieces))
        points //= length
    return chunks[::-1]


def layout(shape: Sequence[int], points: int, variables: Mapping[str, Variable]) -> dict[str, Any]:
    """The part of a manifest that says where each point's results lie."""
    arrays = {
        name: {"shape": list(v.shape), "dtype": np.dtype(v.dtype).newbyteorder("<").str}
        for name, v in variables.items()
    }
    return {"shape": list(shape), "chunks": chunk_shape(shape, points), "arrays": arrays}


def _codec() -> Any:
    from numcodecs import Zstd

    return Zstd(level=1, checksum=True)


def add_arrays(
    path: Path, dims: Sequence[str], chunks: Mapping[str, Any], variables: Mapping[str, Variable]
) -> None:
    """Describe the results' arrays in a Zarr group. A chunk not yet written reads as missing."""
    import zarr
    from zarr.codecs import BytesCodec, ZstdCodec

    group = zarr.open_group(path, mode="r+", use_consolidated=False)
    for name, variable in variables.items():
        group.create_array(
            name,
            shape=(*chunks["shape"], *variable.shape),
            chunks=(*chunks["chunks"], *variable.shape),
            dtype=chunks["arrays"][name]["dtype"],
            fill_value=np.array(variable.missing, variable.dtype)[()],
            filters=None,
            serializer=BytesCodec(endian="little"),
            compressors=ZstdCodec(level=1, checksum=True),
            chunk_key_encoding={"name": "default", "separator": "."},
            dimension_names=(*dims, *variable.dims),
            attributes={key: np.asarray(v).tolist() for key, v in variable.attrs.items()},
        )


@dataclasses.dataclass(frozen=True)
class ChunkFiles:
    """A store's chunks by number. A chunk is done once its file in `status` exists."""

    path: Path
    contents: Mapping[str, Any]
    """The store's manifest."""

    def __len__(self) -> int:
        return math.prod(self._counts)

    @property
    def _counts(self) -> list[int]:
        pairs = zip(self.contents["shape"], self.contents["chunks"], strict=True)
        return [-(-length // chunk) for length, chunk in pairs]

    def _place(self, number: int) -> list[int]:
        return [int(i) for i in np.unravel_index(number, self._counts)]

    def span(self, number: int) -> range:
        """The chunk's places in the flattened grid."""
        start, count = 0, 1
        sizes = zip(self.contents["shape"], self.contents["chunks"], strict=True)
        for place, (length, chunk) in zip(self._place(number), sizes, strict=True):
            start = start * length + place * chunk
            count *= min(chunk, length - place * chunk)
        return range(start, start + count)

    def _file(self, name: str, number: int) -> Path:
        inner = [0] * len(self.contents["arrays"][name]["shape"])
        return self.path / name / ".".join(map(str, ["c", *self._place(number), *inner]))

    def _blank(self, name: str) -> np.ndarray:
        array = self.contents["arrays"][name]
        return np.zeros((math.prod(self.contents["chunks"]), *array["shape"]), array["dtype"])

    def write(self, numbers: Sequence[int], results: Mapping[str, np.ndarray]) -> None:
        """Write chunks from their results, end to end. Statuses go last, `status` last of all."""
        found = manifest(self.path)
        if found is None or found.get("id") != self.contents["id"]:
            raise InputError(
                f"The store {self.path} is gone or was replaced while this sweep ran. On a "
                "cluster, every worker must see it at that path."
            )
        codec = _codec()
        for name in sorted(results, key=lambda name: (name.endswith("status"), name == "status")):
            start, blank = 0, self._blank(name)
            for number in numbers:
                count = len(self.span(number))
                blank[:count], blank[count:] = results[name][start : start + count], 0
                write_file(self._file(name, number), codec.encode(blank))
                start += count
            sync(self.path / name)

    def read(self, name: str, number: int) -> np.ndarray | None:
        """One variable's chunk, or None if it is missing or damaged."""
        blank = self._blank(name)
        try:
            data = _codec().decode(self._file(name, number).read_bytes())
        except (FileNotFoundError, RuntimeError, ValueError, MemoryError, OverflowError):
            return None
        if len(data) != blank.nbytes:
            return None
        return np.frombuffer(data, blank.dtype).reshape(blank.shape)[: len(self.span(number))]

    def at(self, index: np.ndarray) -> dict[str, np.ndarray]:
        """Every variable at the given places, which lie in sound chunks."""
        place = np.unravel_index(index, self.contents["shape"])
        chunk = [p // length for p, length in zip(place, self.contents["chunks"], strict=True)]
        numbers = np.ravel_multi_index(chunk, self._counts)
        results = {}
        for name, array in self.contents["arrays"].items():
            results[name] = np.empty((len(index), *array["shape"]), array["dtype"])
            for number in np.unique(numbers).tolist():
                if (values := self.read(name, number)) is None:
                    raise InputError(f"The store {self.path} is damaged. Run its sweep again.")
                rows = numbers == number
                results[name][rows] = values[index[rows] - self.span(number).start]
        return results

    def listed(self, name: str = "status") -> set[int]:
        """The chunks for which a variable has a file."""
        counts, numbers = self._counts, set()
        for file in os.listdir(self.path / name) if (self.path / name).is_dir() else ():
            first, *place = file.split(".")
            if first == "c" and len(place) >= len(counts) and all(map(str.isdecimal, place)):
                numbers.add(int(np.ravel_multi_index(list(map(int, place[: len(counts)])), counts)))
        return numbers

    def present(self, numbers: set[int]) -> set[int]:
        """Those of the chunks that have all their files."""
        return numbers.intersection(*map(self.listed, self.contents["arrays"]))

    def is_sound(self, number: int) -> bool:
        """Whether every file of the chunk matches its checksum."""
        return all(self.read(name, number) is not None for name in self.contents["arrays"])

    def discard(self, number: int) -> None:
        """Make the chunk read as pending."""
        for name in sorted(self.contents["arrays"], key=lambda name: name != "status"):
            self._file(name, number).unlink(missing_ok=True)

    def statuses(self) -> np.ndarray:
        """How many finished points have each status."""
        counts = count_statuses(np.zeros(0, np.int8))
        for number in self.present(self.listed()):
            if (status := self.read("status", number)) is not None:
                counts += count_statuses(status)
        return counts


def count_statuses(status: np.ndarray) -> np.ndarray:
    """How many points have each code."""
    counts = np.bincount(status[status != Status.OK], minlength=128)  # Any int8 code.
    counts[Status.OK] = status.size - counts.sum()
    return counts
