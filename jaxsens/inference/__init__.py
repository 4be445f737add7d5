"""From nuisances to bounds, bands and frontiers."""
