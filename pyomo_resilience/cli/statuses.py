"""The command's exit statuses, besides those of the verdicts."""

NO_DESIGN, BAD_INPUT, FAILED, INTERRUPTED = 1, 2, 4, 130
