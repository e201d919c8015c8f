"""V_off as a reduced model: with responses and bubbles, it needs no fine solve for a new load."""
