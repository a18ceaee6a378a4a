"""The automatic fit, as a line of stages: describe, grow, choose, refine and certify."""
