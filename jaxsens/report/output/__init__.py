"""How a report becomes files."""
