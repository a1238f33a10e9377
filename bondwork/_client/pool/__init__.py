"""`PoolExecutor` gathers calls into jobs, and gives back plain values as the standard pools do."""
