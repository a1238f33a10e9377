"""These modules say what a work and an output are. None of them loads wasmtime."""
