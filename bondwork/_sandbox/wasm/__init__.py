"""These modules check, rewrite, compile and instantiate a WebAssembly module."""
