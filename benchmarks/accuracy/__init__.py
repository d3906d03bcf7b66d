"""False alarms and detections, on simulated and real streams. See `docs/accuracy.md`."""
