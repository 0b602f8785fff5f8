"""What `optimize` finds: its `contents`, its `cost_curve` with a `chart`, and its `documents`."""
