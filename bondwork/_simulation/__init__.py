"""These modules read traces to replay, run the paper's studies, and report and plot them."""
