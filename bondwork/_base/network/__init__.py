"""These modules listen for HTTP, keep connections open, and read URLs."""
