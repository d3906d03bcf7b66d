"""Changing a running pipeline: the commands, applying them, and a backfill's history."""
