"""A sweep in blocks, over devices and hosts, kept in a folder."""
