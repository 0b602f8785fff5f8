"""The saved proof: one JSON file, and its verification. docs/proof-file.md gives the format."""

FORMAT = "pyomo-resilience-proof"
VERSION = 1
