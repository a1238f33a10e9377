"""The client's database holds its jobs and tasks, and what it knows of its peers."""
