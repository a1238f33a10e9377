"""A program uses these modules to add jobs, wait for them and read their results."""
