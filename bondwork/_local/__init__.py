"""These modules run a chain on this machine, and parties on it, for the demo and for tests."""
