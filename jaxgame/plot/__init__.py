"""Results to matplotlib. Every function takes an `ax`, returns it, and changes no global style."""

import lazy_loader as _lazy

__getattr__, __dir__, __all__ = _lazy.attach_stub(__name__, __file__)
