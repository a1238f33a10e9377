"""Pytest fixtures for people who test their own systems against Bondwork."""
