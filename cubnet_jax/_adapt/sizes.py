"""The sizes, shares and rates that several parts of the search agree on."""

# The default of `integrate`, and so what `tune` plans for. So many replicates also settle a comparison or a tail.
REPLICATES = 32
# A first trial of a candidate. It need only tell the good from the bad.
TRIAL_REPLICATES = 4
# Fewer points than this say nothing of a distribution.
FEW_POINTS = 16
# So many random points test a fit to f.
CHECKS = 256
# So many random points show how f is distributed, down to a thousandth of the measure.
MANY_POINTS = 1024
# A search that takes many samples waits until it has so many evaluations.
LEAST_SEARCH = 2**13
# Such a search takes this share of what it has left for each sample.
SAMPLE_SHARE = 1 / 16
# Work beside a run, such as its bound, a sparse grid or a test of its tails, may add this share of it.
OVERHEAD = 1 / 8
# Up to this dimension one can afford to fill space: with a lattice, with rays, or with boxes about a pole.
FEW_DIMENSIONS = 6
# A mixture or a cascade takes at most so many evaluations for one point of the net.
MOST_FAN = 32
# So many lines, or rays, show the shape of an edge.
LINES = 32
# With more switches than this, f is rough everywhere and no few edges hold its error.
MOST_SWITCHES = 2048
# No map is more than so many times as wide as the measure, since formulas overflow further out.
WIDEST = 4.0
# A weighted value stands out if it is so many times the mean.
CONTRAST = 30
# What a grid leaves of f is at most so many of its deviations in a run.
LARGEST_REMAINDER = 6
# The confidence at which a disagreement between two estimates is not put down to chance.
ALL_BUT_SURE = 0.9999
# Binary digits that are gained for each doubling of the points: by a rule that suits a smooth f,
FAST_RATE = 1.5
# and where f is too rough for a net to gain much over random points.
SLOW_RATE = 0.55
