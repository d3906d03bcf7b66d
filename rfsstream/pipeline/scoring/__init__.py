"""A batch through its detectors, then into scores, incidents and alarms."""
