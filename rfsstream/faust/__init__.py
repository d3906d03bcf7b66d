"""The detectors in a Faust app of the user's own."""

from rfsstream.faust.agent import detect

__all__ = ["detect"]
