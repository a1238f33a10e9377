"""These helpers know nothing of tasks or chains: errors, the log, threads, forks and text."""
