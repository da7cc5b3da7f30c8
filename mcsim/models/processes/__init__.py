"""Loads that vary in time, and the histories of expressions of them."""

from mcsim.models.processes.base import Process
from mcsim.models.processes.gaussian import GaussianProcess, Oscillator
from mcsim.models.processes.history import History
from mcsim.models.processes.jumps import Blocks, Pulses, Renewal
from mcsim.models.processes.record import Record
from mcsim.models.processes.spectrum import Spectrum
from mcsim.models.processes.tables import processes_from_table
from mcsim.models.processes.traffic import Traffic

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
    "processes_from_table",
]
