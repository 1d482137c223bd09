"""The catalogue of solvers, the choice among them, and the loop that runs a plan."""
