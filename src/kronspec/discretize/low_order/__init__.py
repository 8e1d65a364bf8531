"""The equation in low-order differences, from which the second preconditioner is made."""
