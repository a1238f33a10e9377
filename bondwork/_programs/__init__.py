"""These modules turn a user's programs and inputs into works, and outputs back into files."""
