"""Monte Carlo engine for structural reliability."""

from mcsim.errors import ModelError

__version__ = "0.1.0"
__all__ = ["ModelError"]
