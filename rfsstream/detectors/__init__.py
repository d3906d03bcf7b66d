"""The detector contract, and the detectors that keep it."""
