"""Cross-fitting, and the learners for the conditional CDF, propensity and density ratio."""
