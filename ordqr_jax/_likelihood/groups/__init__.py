"""Normal group effects added to any likelihood of one outcome, and the integrals over them."""
