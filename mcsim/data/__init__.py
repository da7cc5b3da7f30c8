"""From measured data to laws, and to what the data leave unknown."""

from mcsim.data.extremes import annual_maxima, annual_minima, fit_peaks
from mcsim.data.fitted import Fitted, update_strength, variable_from_table
from mcsim.data.fitting import fit
from mcsim.data.pairs import pf_from_data
from mcsim.data.sn import fit_sn
from mcsim.data.uncertainty import data_uncertainty
from mcsim.files.table import read_column

__all__ = [
    "Fitted",
    "annual_maxima",
    "annual_minima",
    "data_uncertainty",
    "fit",
    "fit_peaks",
    "fit_sn",
    "pf_from_data",
    "read_column",
    "update_strength",
    "variable_from_table",
]
