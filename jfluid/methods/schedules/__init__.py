"""Queues whose rates change with time, on a grid of levels."""
