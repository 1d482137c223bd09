"""Files, progress and limits."""
