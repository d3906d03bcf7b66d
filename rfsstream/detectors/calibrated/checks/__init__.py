"""The checks, a file each. `interface.py` says what one is, and `registry.py` lists them."""
