"""What operators ask of a deployment as a whole: its keys, its incidents, and a copy of it."""
