"""The auditor runs drawn and challenged tasks again, and gives the verdicts."""
