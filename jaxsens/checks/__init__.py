"""Overlap, balance, diagnostics, and benchmarks for Γ and Λ."""
