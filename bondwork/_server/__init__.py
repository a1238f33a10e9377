"""The server computes tasks and stakes its fund on their results."""
