"""exp and log without branches or library calls, so that loops over them vectorise. Both are within 1 ulp."""

import math

import numpy as np

from mcsim_kernels.bits import bits_of_float, float_from_bits
from mcsim_kernels.jit import inline

# ln 2 in two parts; the first has so few bits that its product with an exponent is exact.
_LN2_HIGH = 0.6931471803691238
_LN2_LOW = 1.9082149292705877e-10
# Adding this leaves a small number's nearest integer in the low bits.
_ROUNDER = 1.5 * 2.0**52
_EXP_SERIES = tuple(1 / math.factorial(k) for k in range(13, 1, -1))
_ATANH_SERIES = tuple(2 / k for k in range(21, 1, -2))
_SQRT_HALF_BITS = 0x3FE6A09E667F3BCD


@inline
def vector_exp(x: float) -> float:
    """exp(x) = 2^k exp(r) with |r| <= ln(2) / 2, by Taylor's series."""
    x = 710.0 if x > 710.0 else x
    x = -746.0 if x < -746.0 else x
    rounded = x * (1 / math.log(2.0)) + _ROUNDER
    k = rounded - _ROUNDER
    r = (x - k * _LN2_HIGH) - k * _LN2_LOW
    series = 0.0
    for coefficient in _EXP_SERIES:
        series = series * r + coefficient
    # Two factors, because 2^k itself may overflow or be subnormal.
    exponent = bits_of_float(rounded) - bits_of_float(_ROUNDER)
    half = exponent >> 1
    first, second = float_from_bits((half + 1023) << 52), float_from_bits((exponent - half + 1023) << 52)
    return (1.0 + (r + r * r * series)) * first * second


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
