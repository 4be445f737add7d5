"""A whole analysis, for the terminal, JSON and the report."""
