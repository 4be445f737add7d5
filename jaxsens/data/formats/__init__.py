"""Readers of each file format. They give cells as stored; `cells` says what those mean."""
