"""What the longer commands do. They are imported only when they run, so that help is quick."""
