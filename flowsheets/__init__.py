"""Worked plants. Each module has `annotated()`, which returns a model ready for `analyze`."""
