"""Plumbing: compiling, the cache, seeds, progress, atomic files and size limits."""
