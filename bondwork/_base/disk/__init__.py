"""These modules read, write and lock files on this machine."""
