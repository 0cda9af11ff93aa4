"""The invasion rate: the top Lyapunov exponent of a rare infection.

`setting` finds what the infection meets at each point. `linearised` writes its
equations for the one time loop, `steps` chooses their step, and `growth` measures them.
`rate` puts these together as a statistic.
"""
