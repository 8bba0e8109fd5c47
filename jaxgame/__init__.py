"""Ensemble sweeps of evolutionary games in populations whose size changes.

Importing the package turns on JAX's float64, unless `JAX_ENABLE_X64` is set, and has JAX take a
GPU's memory only as it needs it, unless `XLA_PYTHON_CLIENT_PREALLOCATE` is.
The names in `__all__`, which load on first use, and the attribute `jaxgame` of xarray's datasets
are the whole public interface.
"""

import os as _os
import sys as _sys
import time as _time

import lazy_loader as _lazy

from jaxgame._version import __version__ as __version__
from jaxgame.common._after_import import after_import as _after_import
from jaxgame.lanes._forks import note_forks as _note_forks
from jaxgame.sweeps.export._accessor import register as _register_accessor

# Source that has changed since then may not be what runs: see `common/_own_code.py`.
_imported_at = _time.time()

if "JAX_ENABLE_X64" not in _os.environ:
    _os.environ["JAX_ENABLE_X64"] = "1"
    if "jax" in _sys.modules:
        _sys.modules["jax"].config.update("jax_enable_x64", True)

# JAX would reserve three quarters of a card, and leave little to the fused engine or other workers.
_os.environ.setdefault("XLA_PYTHON_CLIENT_PREALLOCATE", "false")

_note_forks()
# xarray takes half a second to import, which most uses of the package never need.
_after_import("xarray", _register_accessor)

__getattr__, __dir__, __all__ = _lazy.attach_stub(__name__, __file__)
