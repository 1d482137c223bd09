"""The questions: check the input, ask for a plan, present the answer."""
