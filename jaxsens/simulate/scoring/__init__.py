"""Replications against the truth, and their summary."""
