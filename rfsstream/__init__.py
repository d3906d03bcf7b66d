"""Anomaly detection on streams of point patterns."""
