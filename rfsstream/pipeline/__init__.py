"""The pure core: decode, window, score, track incidents, encode. No I/O and no clock.

`core.Pipeline` is the way in. Each package holds one concern, and the modules beside them hold what
all of them share: events, messages, limits and the time grid.
"""
