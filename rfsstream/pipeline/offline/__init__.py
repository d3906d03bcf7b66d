"""Work on a whole recording: fitting a model to it, and totalling its scores."""
