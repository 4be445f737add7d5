"""The rules behind `reliable`, as numbers against cut-offs."""
