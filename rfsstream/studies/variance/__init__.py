"""`rfsstream study variance`."""
