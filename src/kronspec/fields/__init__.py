"""Functions on a box: sampling, evaluation and calculus."""
