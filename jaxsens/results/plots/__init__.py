"""Plots of results, each from the frame that the result gives."""
