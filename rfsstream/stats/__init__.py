"""Posteriors, tail probabilities and calibration: arrays in, arrays out."""
