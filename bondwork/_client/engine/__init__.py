"""The running client takes every process's tasks to the chain and to the servers."""
