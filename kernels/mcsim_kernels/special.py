"""SciPy's special functions, callable from cached kernels.

They are linked by name when a kernel loads; a ctypes pointer would keep it out of the cache.
"""

import re
from typing import Any

from llvmlite import binding
from numba import types
from numba.extending import get_cython_function_address
from scipy.special import cython_special


def _link(name: str, arity: int) -> Any:
    """The float64 form of a function; calls pass Cython's dispatch flag, 0, as a last argument."""
    signature = f'"double ({"double, " * arity}int '
    for symbol, capsule in cython_special.__pyx_capi__.items():
        if symbol.endswith(name) and re.fullmatch(rf"(__pyx_fuse_\d+)?{name}", symbol) and signature in repr(capsule):
            binding.add_symbol(f"mcsim_{name}", get_cython_function_address(cython_special.__name__, symbol))
            return types.ExternalFunction(f"mcsim_{name}", types.float64(*[types.float64] * arity, types.intc))
    raise ImportError(f"this SciPy has no float64 cython_special.{name}")


ndtr = _link("ndtr", 1)
ndtri = _link("ndtri", 1)
log_ndtr = _link("log_ndtr", 1)
ndtri_exp = _link("ndtri_exp", 1)
gammaln = _link("gammaln", 1)
gammainc = _link("gammainc", 2)
gammaincc = _link("gammaincc", 2)
gammaincinv = _link("gammaincinv", 2)
gammainccinv = _link("gammainccinv", 2)
betainc = _link("betainc", 3)
betaincinv = _link("betaincinv", 3)
