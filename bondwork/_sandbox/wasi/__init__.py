"""These modules answer a module's WASI calls without reaching the operating system."""
