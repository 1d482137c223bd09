"""The questions: check the input, choose a method, present the answer."""
