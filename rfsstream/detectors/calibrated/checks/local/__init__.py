"""`local`: too many or too few of the window's points lie in one region. See `docs/local.md`."""
