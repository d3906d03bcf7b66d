"""Event time: single points into windows, and the timers that act on silence."""
