"""Breakdown values, and the confidence sets of a frontier."""
