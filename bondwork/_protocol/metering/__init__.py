"""A metered bundle is billed for the fuel that it used. All parties share these rules. No I/O."""
