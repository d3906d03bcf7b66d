"""The Faust worker: partitions, checkpoints, state storage, metrics and HTTP."""
