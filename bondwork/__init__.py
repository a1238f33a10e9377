"""Outsourced computation that a client can trust without redoing it."""
