"""These modules decide what the workers run next, and keep them fed."""
