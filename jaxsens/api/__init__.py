"""`fit`, `from_nuisances`, `load` and `Fit`: checked settings in, results out."""
