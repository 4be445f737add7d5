"""All statistics, as functions of arrays."""
