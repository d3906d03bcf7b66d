"""What a key expects of its next window, and how it learns that."""
