"""Around the simulator: traces to replay, the paper's studies, and their reports and plots."""
