"""`rfsstream study sequential-rfs`."""
