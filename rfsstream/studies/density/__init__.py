"""`rfsstream study density`."""
