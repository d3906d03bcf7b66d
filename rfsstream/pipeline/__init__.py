"""The pure core: decode, window, score, track incidents, encode. No I/O and no clock."""
