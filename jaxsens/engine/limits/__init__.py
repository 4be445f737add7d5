"""Confidence limits: draws, resampling, critical values and bands."""
