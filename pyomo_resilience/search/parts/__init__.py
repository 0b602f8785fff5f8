"""Proves a large plant's scenario in parts, most of which other scenarios share."""
