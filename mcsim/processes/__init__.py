"""Loads that vary in time, and the histories of expressions of them."""

from mcsim.processes.base import Process
from mcsim.processes.gaussian import GaussianProcess, Oscillator
from mcsim.processes.history import History
from mcsim.processes.jumps import Blocks, Pulses, Renewal
from mcsim.processes.record import Record
from mcsim.processes.spectrum import Spectrum
from mcsim.processes.traffic import Traffic

__all__ = [
    "Blocks",
    "GaussianProcess",
    "History",
    "Oscillator",
    "Process",
    "Pulses",
    "Record",
    "Renewal",
    "Spectrum",
    "Traffic",
]
