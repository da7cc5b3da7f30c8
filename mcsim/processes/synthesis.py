"""Plans the synthesis of a spectrum: the time between samples, and the frames that the FFT draws."""

from __future__ import annotations

import math

import numpy as np

from mcsim.arrays import Floats
from mcsim.errors import ModelError
from mcsim.expressions.graph import Expr, as_expr
from mcsim.processes.base import Setting, SourceLayout
from mcsim.processes.spectrum import Shape
from mcsim_kernels.histories import layout
from mcsim_kernels.histories.frames import frame_tables
from mcsim_kernels.histories.gaussian import FRAME_GAP

# Radians a step at the frequency of the eighth moment. Interpolation through eight samples then lowers a peak by
# 1e-4 of its height, and so pf by 1e-4 times the square of the barrier in standard deviations.
_ANGLE = 0.8
# A part of the second moment, and the least samples a cycle for the frequencies that hold it.
_RIPPLES = ((0.95, 6.0), (0.999, 3.0))
_FORGOTTEN = 0.02
_SHORTEST_FRAME, _USUAL_FRAME, _LONGEST_FRAME = 64, 4096, 1 << 21
_MARGIN = 12


def longest_step(shape: Shape) -> float:
    """In units of 1 / pace. The fast ripples of a wide spectrum make its peaks, so they get their samples too."""
    edges = np.linspace(0, shape.hz[-1], 4097)
    second = np.cumsum(np.diff(shape.share_below(edges)) * edges[1:] ** 2)
    ripples = (1 / (samples * edges[1 + np.searchsorted(second, part * second[-1])]) for part, samples in _RIPPLES)
    return min(_ANGLE / (2 * math.pi * shape.moment(8) ** (1 / 8)), *ripples)


def _variances(shape: Shape, step: float, n: int) -> Floats:
    """The variance in the band of each of n Fourier coefficients; the last band takes all that lies above."""
    one_sided = np.maximum(np.diff(shape.share_below((np.arange(n // 2) + 0.5) / (n * step)), prepend=0, append=1), 0)
    one_sided[1:-1] /= 2
    return np.concatenate([one_sided, one_sided[-2:0:-1]])


def _memory(shape: Shape, step: float, enough: float) -> int:
    """The lag, in samples, beyond which the correlation is negligible; or a lag above `enough`."""
    n = _USUAL_FRAME
    while True:
        correlation = np.fft.rfft(_variances(shape, step, n)).real
        lag = int(np.flatnonzero(np.abs(correlation) > _FORGOTTEN)[-1]) + 1
        if lag < n // 4 or n >= min(8 * enough, _LONGEST_FRAME):
            return lag
        n *= 2


def _frame(shape: Shape, step: float, samples: float) -> tuple[int, int, int]:
    """A frame's length, the samples taken from it before the next fades in, and the length of that fade.

    A frame is periodic, so its end, which remembers its start, is never used.
    """
    memory = _memory(shape, step, 2 * samples)
    whole_life = max(samples + min(memory, 2 * samples), min(8 * memory, 16 * samples), _SHORTEST_FRAME)
    n = 1 << math.ceil(math.log2(min(whole_life, max(32 * memory, _USUAL_FRAME), _LONGEST_FRAME)))
    if n >= whole_life:
        return n, math.ceil(samples), min(n - math.ceil(samples), int(samples))
    if n < 4 * memory:
        raise ModelError(
            f"the spectrum is too wide or too sharp: its correlation lasts over {n // 4:,} steps. "
            "Split it into a slow process and a fast one, or use an oscillator for a sharp peak"
        )
    return n, n - memory - n // 4, n // 4


def spectral_layout(setting: Setting, shape: Shape, mean: Expr, std: Expr) -> SourceLayout:
    own = longest_step(shape)
    shared = setting.step * shape.pace
    # Samples that fall on the life's grid need no interpolation.
    step = shared.value if shared.is_constant and shared.value > own / 4 else own
    samples = float(setting.spread(setting.duration * shape.pace).max()) / step + _MARGIN
    n, plain, fade = _frame(shape, step, samples)
    amplitudes = np.sqrt(_variances(shape, step, n))
    rising = np.sin((np.arange(fade) + 0.5) * math.pi / (2 * max(fade, 1)))
    padding = np.zeros(-fade % 8)
    normals = math.ceil(np.count_nonzero(amplitudes) / 32) * 64
    return SourceLayout(
        (mean, std, as_expr(step) / shape.pace),
        np.concatenate([padding, rising, frame_tables(amplitudes)]),
        origin=len(padding) + fade,
        store=2 * (n + FRAME_GAP) + fade + normals,
        columns={layout.SIZE: n, layout.PLAIN: plain, layout.FADE: fade, layout.ACTIVE: normals, layout.HELD: 1},
    )
