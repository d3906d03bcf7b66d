"""`copy-state`: starting another pipeline from one that has stopped. See `copier.py`."""
