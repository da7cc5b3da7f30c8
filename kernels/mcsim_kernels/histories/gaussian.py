"""Gaussian sources: spectral ones, oscillators and Markov ones.

The first two keep a window of standardised samples, from sample HEAD on, and are interpolated between them.
The last is rough, and is drawn exactly at each point of the path.
"""

import math

import numpy as np
from numba import uint64

from mcsim_kernels.histories.aiming import (
    LEAST_VARIANCE,
    SHIFT,
    aim,
    oscillator_shift,
    push_noise,
    push_rough,
    push_samples,
    sample_ending,
    step_at,
)
from mcsim_kernels.histories.arrivals import draw_normals
from mcsim_kernels.histories.frames import draw_frames
from mcsim_kernels.histories.layout import (
    ACTIVE,
    AIMED,
    AT_POINTS,
    CROWD,
    DATA,
    DURATION,
    FADE,
    FILLED,
    HEAD,
    HELD,
    KIND,
    MARKOV,
    NEXT,
    OSCILLATOR,
    PARAMETERS,
    PLAIN,
    SCORE,
    SIZE,
    SPECTRAL,
    STEPS,
    STORE,
    STRAIGHT,
    Floats,
    Walker,
)
from mcsim_kernels.histories.linking import INTEGER, NOTHING, linked
from mcsim_kernels.histories.parameters import DECAY_TIME, FREQUENCY, MEAN, OMEGA, SAMPLE_STEP, STATIONARY, STD, ZETA
from mcsim_kernels.histories.vectors import LANES, load, splat, total
from mcsim_kernels.jit import inline, subroutine
from mcsim_kernels.random import next_normal

#: Samples of a spectral source before t = 0, which its interpolation needs.
LEAD_IN = 3
#: Keeps the two frames of a pair from sharing the same places in the processor's cache.
FRAME_GAP = 72
# Row p holds the coefficients of x^p in Lagrange's weights for the samples at -3, ..., 4.
_LAGRANGE = np.linalg.inv(np.vander(np.arange(LANES) - float(LEAD_IN), increasing=True)).ravel()
_SERIES_TERMS = 20
# Entries of `memory`: the state, then what the transition was computed for, the transition and its noise.
_X, _V, _ANGLE, _ZETA, _XX, _XV, _VX, _VV, _NOISE_X, _NOISE_VX, _NOISE_V = range(11)
# The last step that was scored, with a rough source's score, or what is left of an oscillator's start at rest.
_SCORED, _SCORED_X, _SCORED_V = range(11, 14)


@linked(NOTHING, INTEGER)
def _next_frame(w: Walker, j: int) -> None:
    source = w.sources[j]
    n, frames = source[SIZE], w.store[source[STORE] :]
    source[HELD] = n + FRAME_GAP if source[HELD] == 0 else 0
    if source[HELD] == 0:
        normals = frames[2 * (n + FRAME_GAP) + source[FADE] :][: source[ACTIVE]]
        draw_frames(w.state, w.data[source[DATA] :], n, normals, frames, frames[n + FRAME_GAP :])
    source[NEXT] = 0


@subroutine
def _fade_to_next_frame(w: Walker, j: int) -> None:
    """Blend the end of a frame into a fresh one, with weights whose squares sum to one."""
    source = w.sources[j]
    frames, fade = w.store[source[STORE] :], source[FADE]
    tail, old = frames[2 * (source[SIZE] + FRAME_GAP) :], frames[source[HELD] + source[PLAIN] :]
    for i in range(uint64(fade)):
        tail[i] = old[i]
    _next_frame(w, j)
    new, rising = frames[source[HELD] :], w.data[source[DATA] - fade :]
    for i in range(fade):
        new[uint64(i)] = rising[uint64(i)] * new[uint64(i)] + rising[uint64(fade - 1 - i)] * tail[uint64(i)]


@subroutine
def _extend_spectral(w: Walker, j: int, out: Floats, count: int) -> None:
    source, done = w.sources[j], 0
    while done < count:
        if source[NEXT] == source[PLAIN]:
            _fade_to_next_frame(w, j)
        part = min(count - done, source[PLAIN] - source[NEXT])
        frame, target = w.store[source[STORE] + source[HELD] + source[NEXT] :], out[done:]
        for i in range(uint64(part)):
            target[i] = frame[i]
        source[NEXT] += part
        done += part


@subroutine
def _set_transition(memory: Floats, series: Floats, angle: float, zeta: float) -> None:
    """The exact step of x'' + 2 zeta x' + x = noise of unit stationary variance, from the impulse response's series."""
    series[0], series[1] = 0.0, angle
    for k in range(2, _SERIES_TERMS):
        series[k] = -(2.0 * zeta * (k - 1) * series[k - 1] + angle * series[k - 2]) * angle / (k * (k - 1))
    h = slope = xx = vv = 0.0
    for k in range(1, _SERIES_TERMS):
        h += series[k]
        slope += k * series[k] / angle
        for i in range(1, _SERIES_TERMS + 1 - k):
            xx += series[k] * series[i] * angle / (k + i + 1)
            vv += k * i * series[k] * series[i] / (angle * (k + i - 1))
    memory[_ANGLE], memory[_ZETA] = angle, zeta
    memory[_XX], memory[_XV], memory[_VX], memory[_VV] = slope + 2.0 * zeta * h, h, -h, slope
    memory[_NOISE_X] = math.sqrt(4.0 * zeta * xx)
    memory[_NOISE_VX] = 2.0 * zeta * h * h / memory[_NOISE_X]
    memory[_NOISE_V] = math.sqrt(4.0 * zeta * vv - memory[_NOISE_VX] ** 2)


@subroutine
def _extend_oscillator(w: Walker, j: int, xs: Floats, vs: Floats, count: int) -> None:
    memory, first, second = w.memory[j], w.buffers[j, 2], w.buffers[j, 3]
    draw_normals(w, first, count)
    draw_normals(w, second, count)
    if aim(w, j, SHIFT):
        push_noise(w, j, memory[_XX:], first, second, w.sources[j, HEAD] + w.sources[j, FILLED] - count, count)
    x, v, xx, xv, vx, vv = memory[_X], memory[_V], memory[_XX], memory[_XV], memory[_VX], memory[_VV]
    noise_x, noise_vx, noise_v = memory[_NOISE_X], memory[_NOISE_VX], memory[_NOISE_V]
    for i in range(uint64(count)):
        first[i], second[i] = noise_x * first[i], noise_vx * first[i] + noise_v * second[i]
    # Two steps at a time, since each has to wait for the last.
    xx2, xv2, vx2, vv2, one = xx * xx + xv * vx, xv * (xx + vv), vx * (xx + vv), vv * vv + xv * vx, uint64(1)
    for pair in range(uint64(count // 2)):
        i = pair + pair
        a, b = first[i], second[i]
        xs[i], vs[i], xs[i + one], vs[i + one] = x, v, a + xx * x + xv * v, b + vx * x + vv * v
        a, b = first[i + one] + xx * a + xv * b, second[i + one] + vx * a + vv * b
        x, v = a + xx2 * x + xv2 * v, b + vx2 * x + vv2 * v
    if count % 2:
        xs[count - 1], vs[count - 1] = x, v
        x, v = first[count - 1] + xx * x + xv * v, second[count - 1] + vx * x + vv * v
    memory[_X], memory[_V] = x, v


@subroutine
def _fill_markov(w: Walker, j: int, times: Floats, xs: Floats, count: int) -> None:
    memory, noise = w.memory[j], w.buffers[j, 2]
    time, frequency = w.life[w.sources[j, PARAMETERS] + DECAY_TIME], w.life[w.sources[j, PARAMETERS] + FREQUENCY]
    draw_normals(w, noise, count)
    x, v, lag, cos, sin, spread = memory[_X], memory[_V], 0.0, 1.0, 0.0, 0.0
    xs[0] = x
    if frequency == 0.0 and not w.status[STRAIGHT]:
        lag = _sample_step(w, j)
        decay, spread = math.exp(-lag / time), math.sqrt(-math.expm1(-2.0 * lag / time))
        for i in range(uint64(1), uint64(count)):
            x = xs[i] = decay * x + spread * noise[i]
    else:
        for i in range(1, count):
            step = times[uint64(i)] - times[uint64(i - 1)]
            if abs(step - lag) > 1e-6 * lag:
                lag, decay = step, math.exp(-step / time)
                cos, sin = decay * math.cos(frequency * lag), decay * math.sin(frequency * lag)
                spread = math.sqrt(-math.expm1(-2.0 * lag / time))
            other = next_normal(w.state) if frequency else 0.0
            x, v = cos * x - sin * v + spread * noise[uint64(i)], sin * x + cos * v + spread * other
            xs[uint64(i)] = x
    memory[_X], memory[_V] = x, v
    if aim(w, j, SHIFT):
        push_rough(w, j, times, xs, count)


@inline
def _scale(w: Walker, j: int, samples: Floats, count: int) -> None:
    mean, std, out = w.life[w.sources[j, PARAMETERS] + MEAN], w.life[w.sources[j, PARAMETERS] + STD], w.registers[1 + j]
    for i in range(uint64(count)):
        out[i] = mean + std * samples[i]


@inline
def _sample_step(w: Walker, j: int) -> float:
    if w.sources[j, KIND] == SPECTRAL:
        return w.life[w.sources[j, PARAMETERS] + SAMPLE_STEP]
    return w.life[DURATION] / w.life[STEPS]


@subroutine
def interpolate(w: Walker, j: int, times: Floats, out: Floats, count: int) -> None:
    """A smooth source at times within the chunk: through eight samples, or two with their velocities."""
    source, xs, vs = w.sources[j], w.buffers[j, 0], w.buffers[j, 1]
    mean, std, pace = w.life[source[PARAMETERS] + MEAN], w.life[source[PARAMETERS] + STD], 1.0 / _sample_step(w, j)
    stiffness = 2.0 - 4.0 * w.memory[j, _ZETA] ** 2
    head, angle, spectral = source[HEAD], w.memory[j, _ANGLE], source[KIND] == SPECTRAL
    for i in range(uint64(count)):
        position = times[i] * pace - head
        k = int(position)
        part = position - k
        if spectral:
            weights, parts = load(_LAGRANGE, 7 * LANES), splat(part)
            for power in range(6, -1, -1):
                weights = weights * parts + load(_LAGRANGE, power * LANES)
            x = total(weights * load(xs, k))
        else:
            rise, leaving, reaching = xs[k + 1] - xs[k], angle * vs[k], angle * vs[k + 1]
            x = xs[k] + part * (rise + (1.0 - part) * ((1.0 - part) * (leaving - rise) + part * (rise - reaching)))
            # The mean path between two states obeys x'''' = -x - (2 - 4 zeta^2) x''.
            fourth = -0.5 * angle**2 * (xs[k] + xs[k + 1]) - stiffness * (reaching - leaving)
            x += (part * (1.0 - part) * angle) ** 2 * fourth * (1 / 24)
        out[i] = mean + std * x


@linked(NOTHING, INTEGER, INTEGER)
def fill_gaussian(w: Walker, j: int, count: int) -> None:
    """The source at the chunk's points."""
    source, times, out = w.sources[j], w.points[0], w.registers[1 + j]
    if source[KIND] == MARKOV:
        _fill_markov(w, j, times, w.buffers[j, 0], count)
        _scale(w, j, w.buffers[j, 0], count)
        return
    step, xs, vs = _sample_step(w, j), w.buffers[j, 0], w.buffers[j, 1]
    spent = max(int(times[0] / step) - 1 - source[HEAD], 0)
    kept = source[FILLED] - spent
    for i in range(kept):
        xs[i], vs[i] = xs[i + spent], vs[i + spent]
    source[HEAD] += spent
    lead_in = LEAD_IN if source[KIND] == SPECTRAL else 0
    source[FILLED] = max(int(times[count - 1] / step) + 3 + 2 * lead_in - source[HEAD], kept)
    if source[KIND] == SPECTRAL:
        _extend_spectral(w, j, xs[kept:], source[FILLED] - kept)
        if aim(w, j, SHIFT):
            push_samples(w, j, xs[kept:], source[HEAD] + kept - LEAD_IN, source[FILLED] - kept)
    else:
        _extend_oscillator(w, j, xs[kept:], vs[kept:], source[FILLED] - kept)
    if w.status[STRAIGHT] or abs(step * w.life[STEPS] - w.life[DURATION]) > 1e-14 * w.life[DURATION]:
        interpolate(w, j, times, out, count)
        return
    _scale(w, j, xs[int(times[0] / step + 0.5) + lead_in - source[HEAD] :], count)


@subroutine
def start_gaussian(w: Walker, j: int) -> None:
    source, memory, parameters = w.sources[j], w.memory[j], w.life[w.sources[j, PARAMETERS] :]
    source[HEAD] = source[FILLED] = 0
    if source[KIND] == SPECTRAL:
        _next_frame(w, j)
        return
    memory[_X], memory[_V] = next_normal(w.state), next_normal(w.state)
    if source[KIND] == OSCILLATOR:
        angle, zeta = parameters[OMEGA] * _sample_step(w, j), parameters[ZETA]
        if angle != memory[_ANGLE] or zeta != memory[_ZETA]:
            _set_transition(memory, w.buffers[j, 2], angle, zeta)
        _, shift, x, v = oscillator_shift(w, j, memory[_XX:]) if w.status[AIMED] else (0, 0.0, 0.0, 0.0)
        stationary = parameters[STATIONARY]
        memory[_X], memory[_V] = stationary * (memory[_X] + shift * x), stationary * (memory[_V] + shift * v)
        memory[_SCORED_X], memory[_SCORED_V] = 1.0 - stationary, 0.0
    memory[_SCORED] = -1.0


@subroutine
def score_gaussian(w: Walker, j: int, count: int) -> None:
    """The score at the chunk's points. An oscillator's crowd is its score's variance minus 1: zero but near rest."""
    kind, memory, times, xs = w.sources[j, KIND], w.memory[j], w.points[0], w.buffers[j, 0]
    scores, crowds, head = w.buffers[j, AT_POINTS + SCORE], w.buffers[j, AT_POINTS + CROWD], w.sources[j, HEAD]
    scored, x, v = int(memory[_SCORED]), memory[_SCORED_X], memory[_SCORED_V]
    for i in range(uint64(count)):
        step = step_at(w, times[i])
        if kind == SPECTRAL:
            scores[i] = xs[uint64(sample_ending(w, j, step) + LEAD_IN - head)]
        elif kind == MARKOV:
            x = scores[i] = xs[i] if step > scored else x
        elif abs(x) + abs(v) < 1e-8:
            scores[i], crowds[i] = xs[uint64(step + 1 - head)], 0.0
        else:
            for _ in range(scored, step):
                x, v = x * memory[_XX] + v * memory[_VX], x * memory[_XV] + v * memory[_VV]
            variance = 1.0 - x * x - v * v
            scores[i] = xs[uint64(step + 1 - head)] / math.sqrt(max(variance, LEAST_VARIANCE))
            crowds[i] = min(variance / LEAST_VARIANCE - 1.0, 0.0)
        scored = step
    memory[_SCORED], memory[_SCORED_X], memory[_SCORED_V] = scored, x, v
