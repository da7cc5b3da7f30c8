"""exp and log without branches or library calls, so that loops over them vectorise. Both are within 1 ulp."""

import math

import numpy as np

from mcsim_kernels.bits import bits_of_float, float_from_bits
from mcsim_kernels.jit import inline

MODERATE = 700.0
# ln 2 in two parts; the first has so few bits that its product with an exponent is exact.
_LN2_HIGH = 0.6931471803691238
_LN2_LOW = 1.9082149292705877e-10
# Adding this leaves a small number's nearest integer in the low bits.
_ROUNDER = 1.5 * 2.0**52
_EXP_SERIES = tuple(1 / math.factorial(k) for k in range(2, 14))
_ATANH_SERIES = tuple(2 / k for k in range(21, 1, -2))
_SQRT_HALF_BITS = 0x3FE6A09E667F3BCD


@inline
def _exp_parts(x: float) -> tuple[float, int]:
    """exp(x) = exp(r) 2^k with |r| <= ln(2) / 2. Returns exp(r), and a word whose low bits are k."""
    rounded = x * (1 / math.log(2.0)) + _ROUNDER
    k = rounded - _ROUNDER
    r = (x - k * _LN2_HIGH) - k * _LN2_LOW
    # Taylor's series by Estrin's scheme: Horner's would be one long chain of dependent steps.
    c, r2 = _EXP_SERIES, r * r
    r4 = r2 * r2
    low = (c[0] + c[1] * r) + (c[2] + c[3] * r) * r2
    middle = (c[4] + c[5] * r) + (c[6] + c[7] * r) * r2
    series = low + (middle + ((c[8] + c[9] * r) + (c[10] + c[11] * r) * r2) * r4) * r4
    return 1.0 + (r + r2 * series), bits_of_float(rounded)


@inline
def moderate_exp(x: float) -> float:
    """exp(x), for |x| < MODERATE only."""
    mantissa, word = _exp_parts(x)
    return float_from_bits(bits_of_float(mantissa) + (word << 52))


@inline
def vector_exp(x: float) -> float:
    """exp(x) for any x."""
    x = 710.0 if x > 710.0 else x
    mantissa, word = _exp_parts(-746.0 if x < -746.0 else x)
    # Two factors, because 2^k itself may overflow or be subnormal.
    exponent = word - bits_of_float(_ROUNDER)
    half = exponent >> 1
    return mantissa * float_from_bits((half + 1023) << 52) * float_from_bits((exponent - half + 1023) << 52)


@inline
def vector_log(x: float) -> float:
    """log(2^k (1 + f)) = k ln 2 + 2 atanh(f / (2 + f)), with 1 + f between sqrt(1/2) and sqrt(2)."""
    subnormal = x < 2.0**-1022
    bits = bits_of_float(x * 2.0**54 if subnormal else x)
    exponent = (bits - _SQRT_HALF_BITS) >> 52
    f = float_from_bits(bits - (exponent << 52)) - 1.0
    k = float_from_bits(bits_of_float(_ROUNDER) + exponent) - _ROUNDER - (54.0 if subnormal else 0.0)
    s = f / (2.0 + f)
    series = 0.0
    for coefficient in _ATANH_SERIES:
        series = (series + coefficient) * (s * s)
    half_square = 0.5 * f * f
    result = k * _LN2_HIGH + (f - (half_square - (s * (half_square + series) + k * _LN2_LOW)))
    result = result if x < np.inf else x
    result = -np.inf if x == 0.0 else result
    return np.nan if x < 0.0 else result
