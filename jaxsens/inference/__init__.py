"""The CDF-bound process, its draws and its bands: arrays only, with no pandas."""
