"""From cells to numbers, a column at a time."""
