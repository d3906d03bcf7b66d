"""What `janossy` and `exceedance` both fit: a density of points, and a law of their number."""
