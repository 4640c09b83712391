"""Rows to log probabilities: error laws, the layout of the rows, and a cheap stand-in for their total."""
