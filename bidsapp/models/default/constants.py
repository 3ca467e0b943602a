"""The constants of the default method that were tuned on real data.

They were chosen for held-out local DCBC at a given agreement between halves, on all the real
datasets together. docs/benchmarks.md shows what each one changes. Numerical floors and limits on
time stand in the files that use them.

Longer or cleaner scans give a larger log likelihood, which would swamp a prior of fixed strength.
So strengths are given in two units that `posterior.py` measures on the data:

margin
    How clearly a node belongs to its own parcel and not to the next: the log likelihood, in nats,
    that a typical node would lose in a neighbouring parcel. It is the unit of the cost of
    boundaries, and of temperatures.
pull
    How strong the parcels' signal is: twice the log likelihood that an average node gains from
    its parcel's time course, against having none. It is the unit of the prior on sizes.
"""

# --- The number of parcels ---

# If n nodes share their smooth noise, the data are discounted by n to this power and not by n, as
# parcels are only a few of its widths across. It keeps the number of parcels from following that
# of the voxels.
DISCOUNT_POWER = 0.8

# --- The prior ---

# If neighbouring parcels correlate this much more than any two, the signal changes gradually, and
# the priors on sizes and boundaries apply in full. They fade for distinct parcels.
GRADUAL = 0.05
# The cost of each edge on a boundary, in margins. Less lowers the agreement between halves, and
# more lowers DCBC.
EDGE_COST = 0.55
# A parcel's mean is shrunk towards 0 as if it had this many mean sizes of nodes without signal
# added, so that weak nodes do not decide. It raises DCBC, and favours large parcels.
SHRINKAGE = 6.0
# What a node pays for each factor of e in its parcel's size, in pulls. It offsets the advantage
# that shrinkage gives to large parcels.
EVENNESS = 0.28
# Above this multiple of the mean size, a parcel's growth costs steeply more.
GIANT = 2.25
# Below this multiple of the mean size, its shrinking does.
SPECK = 0.5

# --- The starts ---

# Starts are merged from this many times the final number of parcels, each in its own way. That
# raises the agreement between halves.
OVERSEGMENTATION = 6
# Passes of greedy boundary moves, on those finer parcels and on a quick start. They raise both
# DCBC and that agreement a little.
START_PASSES = 3
# The first temperature of a start's annealing, in margins. A higher one raises the agreement
# between halves, and lowers DCBC.
HOTTEST = 0.5
# Its last temperature, in margins.
COOLEST = 0.25
# Its number of sweeps, over which the temperature falls geometrically.
ANNEALING_SWEEPS = 3
# The most nodes that move together in them. A few sweeps that move large pieces raise that
# agreement as much as many that move small ones, in half the time.
LARGEST_ANNEALED_PIECE = 16

# --- The consensus ---

# Passes of greedy boundary moves on it. By then its boundaries have all but settled: twice as many
# raise DCBC by less than the seed moves it.
FINAL_PASSES = 6
# The smallest and the largest size, as multiples of the median, that the manual promises for an
# atlas, and wherever the prior on sizes applies.
SIZE_BOUNDS = (0.15, 5.0)
