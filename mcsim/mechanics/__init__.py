"""The deterministic analysis of plane frames. It knows no probabilities and no files."""
