"""Laws in the long run."""
