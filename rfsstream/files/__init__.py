"""Reading users' files into events."""
