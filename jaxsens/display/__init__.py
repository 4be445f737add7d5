"""Frames as text and as plots. Nothing here knows the statistics."""
