"""Frozen tables that print and plot themselves. Nothing here knows the statistics."""
