"""What is read from a batch's draws alone: convergence, the evidence, and the pull of the prior."""
