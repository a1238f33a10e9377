"""These modules keep private files: versioned databases, and the works that parties hold."""
