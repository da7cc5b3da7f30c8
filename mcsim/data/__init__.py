"""From measured data to distributions. Nothing here runs a simulation."""
