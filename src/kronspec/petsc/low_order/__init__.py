"""The second preconditioner, and the choice between it and the Laplace-like one.

- `inverse` solves with a problem's low-order differences, and `pc` makes a PC of that.
- `stall` watches an iteration, and `choice` changes the PC of one that stalls.
"""
