"""From files, or data in memory, to a trace."""
