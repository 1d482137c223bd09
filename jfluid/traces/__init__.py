"""From measurements to a model: reading, fitting and replaying traces."""
