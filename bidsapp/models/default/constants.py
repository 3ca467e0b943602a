"""Every tuned constant of the default method. docs/benchmarks.md has what each buys.

Strengths are multiples of the *margin*, the nats by which a typical node prefers its parcel to the
next, or of the *pull*, those by which it prefers its parcel to none. They were chosen for held-out
local DCBC at a given agreement between halves, on all the real datasets together.
"""

# Noise. Smooth noise counts as this power of the nodes that share it, as parcels are only a few
# of its widths across. It keeps the number of parcels from following that of the voxels.
DISCOUNT_POWER = 0.8

# Prior. Neighbouring parcels that correlate this much more than distant ones get all of it.
GRADUAL = 0.05
# Margins for each edge on a boundary. Less costs agreement between halves, and more costs DCBC.
EDGE_COST = 0.55
# Means are shrunk as by this many parcels of the mean size, so that weak nodes do not decide.
SHRINKAGE = 6.0
# Pulls that a node pays for each factor of e in its parcel's size, which shrinkage would inflate.
EVENNESS = 0.28
# The multiples of the mean size from which giants and specks pay steeply more.
GIANT, SPECK = 2.25, 0.5

# Starts. They are merged from this many times the final number of parcels, each in its own way.
OVERSEGMENTATION = 6
# Passes of greedy boundary moves, on those finer parcels and on a quick start.
START_PASSES = 3
# The first and last temperature of a start's annealing, in margins, and its number of sweeps.
# Hotter starts agree better between halves, at a cost in DCBC.
HOTTEST, COOLEST, ANNEALING_SWEEPS = 1.0, 0.25, 8

# Consensus. The sizes, as multiples of the median, that an atlas or a real brain keeps to.
SIZE_BOUNDS = 0.15, 5.0
