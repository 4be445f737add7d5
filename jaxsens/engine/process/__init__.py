"""The CDF-bound process: its rows, its evaluation and its sources of error."""
