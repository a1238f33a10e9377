"""A server and an auditor are both built from these parts."""
