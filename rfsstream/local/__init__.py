"""The local broker and the demo."""
