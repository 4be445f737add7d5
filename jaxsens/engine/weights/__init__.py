"""Whom a result is about: populations, clipping, balancing and the choice of terms."""
