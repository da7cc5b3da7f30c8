"""The parameters of each kind of source, as offsets in a life's row from the source's PARAMETERS."""

#: Renewals and spikes have only a rate. For shots it is that of the exponential part of a gap; they add the least
#: gap, and how long before t = 0 their arrivals begin.
RATE, LEAST_GAP, LEAD_TIME = range(3)
#: Blocks: their length, the chance that the sign flips, and the first sign.
INTERVAL, FLIP_CHANCE, FIRST_SIGN = range(3)
#: A record: its period, infinite if it does not repeat.
PERIOD = 0

#: Every Gaussian source begins with these.
MEAN, STD = range(2)
#: A spectral one goes on with the time between its samples.
SAMPLE_STEP = 2
#: An oscillator: its angular frequency, its damping ratio, and 1 for a stationary start or 0 for rest.
OMEGA, ZETA, STATIONARY = range(2, 5)
#: A Markov one has the correlation exp(-lag / DECAY_TIME) cos(FREQUENCY lag).
DECAY_TIME, FREQUENCY = range(2, 4)
