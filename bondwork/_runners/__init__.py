"""A runner hands works to worker processes, on this machine or on a Dask cluster."""
