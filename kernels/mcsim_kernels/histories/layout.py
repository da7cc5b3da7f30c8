"""What the history kernels work on: the `Walker`, and the meaning of its columns."""

from typing import NamedTuple

import numpy as np
from numba import uint64
from numpy.typing import NDArray

from mcsim_kernels.histories.linking import INTEGER, MATRIX, linked
from mcsim_kernels.tape import Tape, run_tape

Floats = NDArray[np.float64]
Integers = NDArray[np.int64]

#: The most points in a chunk, and the length of the rows that hold one.
CHUNK = 512
ROW = CHUNK + 40
#: Times closer than this part of the duration are one instant, so that 3 * 0.1 meets 0.3.
TIE = 2e-15
#: A step shorter than this part of the duration is not cut, and may hold a jump.
SHORTEST = 1e-13

# Kinds of source. Those up to RECORD are straight between events, and come first in a walker.
BLOCKS, RENEWAL, SPIKES, SHOTS, RECORD, SPECTRAL, OSCILLATOR, MARKOV = range(8)
# Columns of `sources`: constants, then the place that the walk has reached.
KIND, PARAMETERS, LAW, SECOND_LAW, DATA, SIZE, STORE, PLAIN, FADE, ACTIVE = range(10)
HEAD, FILLED, MADE, NEXT, DRAWN, HELD = range(10, 16)
SOURCE_COLUMNS = 16
#: Numbers that each source keeps in `memory`.
MEMORY = 16
# Rows of a source's `buffers`, if it is straight between events: its segments, then arrivals yet to come.
START, VALUE, SLOPE, ARRIVAL, WEIGHT, LENGTH = range(6)
# For aimed lives: more about its segments, and the arrivals' normal numbers. Any source has the first four for each
# point of the chunk too, AT_POINTS rows further on.
SCORE, SCORE_SLOPE, CROWD, ARRIVALS, NORMAL, SECOND_NORMAL = range(6, 12)
AT_POINTS, BUFFER_ROWS = 6, 16
# Columns of `programs`. The inputs are LEAD rows that the caller fills, then the columns of the life in `feeds`.
FIRST_CODE, LAST_CODE, FIRST_FEED, FEEDS, LEAD, RESULT, SECOND_RESULT = range(7)
# The first programs: the expression of (t, sources), and its least value on a bridge between two points.
# The gauges and the switches of `refining` follow.
EXPRESSION, EXCURSION, FIRST_GAUGE = range(3)
# Rows of `points` after the first five: the time and the t of the walk's last point; the work space of `refining`;
# and the chunk that it holds, whose t is followed by a row for each source.
LAST_POINT, LISTED, HELD_TIMES, HELD_CLOCKS = 5, 6, 16, 17
#: The most parts that `refining` cuts a step in at once.
MOST_PARTS = CHUNK // 2
# The first columns of a life: its length, the steps of its even grid, and the points expected in it.
DURATION, STEPS, POINTS = range(3)
# Entries of `status`: constants, then the place that the walk has reached.
STRAIGHT = 0  # the number of sources that are straight between events
SLOPED = 1  # whether an event needs a point before it as well as one after
CURVED = 2  # whether an extreme can lie between points
CORNERED = 3  # whether a minimum can lie at a corner or a step
ROUGH = 4
NUDGED = 5  # whether the expression has a step in t
AIMED = 6  # the column of the life that holds its target, or 0; see `aiming`
UNEVEN = 7  # whether some points lie off the even grid
REFINED = 8  # whether `refining` has points to add; the next eight are its plan
FIRST_MARK, SMOOTH_MARKS, END_OF_MARKS = range(9, 12)  # columns of the life, a time and a period for each mark
FIRST_SWITCH, END_OF_SWITCHES = range(12, 14)  # programs
DIPS = 14  # whether a switch can cross zero and come back within a step
FEWEST_PARTS, PARTS = range(15, 17)
TILTED = 17  # the program of the first law, if the draws are tilted, or 0; see `tilting`
GRID, COUNT, ENDED, OVERFLOW, HELD_POINTS, HELD_LAST = range(18, 24)
STATUS_ENTRIES = 24


class Walker(NamedTuple):
    """The plan of a history, with one thread's work space and random state."""

    sources: Integers
    programs: Integers
    feeds: Integers
    tape: Tape
    data: Floats
    extra: Floats
    state: NDArray[np.uint64]
    status: Integers
    life: Floats
    memory: Floats
    buffers: Floats
    store: Floats
    #: The chunk: a row for t, one for each source, and the tape's own.
    registers: Floats
    scratch: Floats
    #: Rows: the chunk's times; times and values with four earlier points; those that `next_points` gives; more.
    points: Floats


@linked(INTEGER, INTEGER, MATRIX, INTEGER)
def run_program(w: Walker, program: int, registers: Floats, count: int) -> int:
    """Run a program on registers whose leading rows are filled; returns the row of its result."""
    entry = w.programs[program]
    for k in range(entry[FEEDS]):
        value, row = w.life[w.feeds[entry[FIRST_FEED] + k]], registers[entry[LEAD] + k]
        for i in range(uint64(count)):
            row[i] = value
    first, last, tape = entry[FIRST_CODE], entry[LAST_CODE], w.tape
    part = Tape(tape.code[first:last], tape.numbers[first:last], tape.cells, tape.pieces, tape.uncut)
    run_tape(part, registers, count)
    return entry[RESULT]
