"""`quad` as one loop on the device, which grows a rule until its bound meets the tolerance.

The integrals of a batch are its *members*. Each climbs two *ladders*, rung by rung: replicates of a net that doubles,
and Gauss product rules of rising order. ``loop.py`` is the place to start reading.
"""
