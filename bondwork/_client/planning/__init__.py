"""These modules decide what a job will buy and for how much, before any money moves."""
