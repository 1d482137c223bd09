"""Sericola's recurrence, for transient laws from an empty, unlimited buffer."""
