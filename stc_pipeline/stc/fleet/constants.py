"""The estimator's numbers, apart from the layers' defaults.

*Physical* ones describe traffic. A *guard* keeps bad or scant evidence harmless, or bounds the work, and results hardly
depend on its value. A *default* is a choice of ours that the fleet's own data could not settle.
"""

# Places
CRUISING_SHARE = 0.85  # default: free traffic drives a little under the limit; the first layer corrects it
STRETCH_M = 200.0  # physical: about a block, and the queue of one signal
LONGEST_PASS_M = 1000.0  # guard: a drive this long is a whole pass, however long the segment
LENGTH_CLASSES_M = (30, 70, 150, 400)  # default: each about doubles, so a junction's wait is spread half as thickly
DISTRICT_M, TILE_M = 500.0, 1000.0  # default: a few blocks share their signals, and a few more their rush hour
FAST_MS = 19.0  # physical: roads of 70 km/h and more seldom have signals, and jam at hours of their own
TYPICAL_ROAD_S = 300.0  # guard: among similar roads, one stretch counts for this much driving at most

# Neighbours
NEIGHBOUR_GAP_M = 30.0  # physical: the width of a junction; the street layer reaches further
HALF_NEAR_M = 200.0  # default: a neighbour one stretch away counts half
MOST_NEIGHBOURS = 4  # guard: bounds the work at large junctions
QUEUE_WAVE_MS = 4.0  # physical: the tail of a queue moves upstream at about 15 km/h

# Evidence
REPORT_WEIGHT = 0.75  # default: a reported speed is of one instant, where a pass is of the whole segment
LONE_STOP_S = 60.0  # physical: a long red light; a vehicle's delay beyond it counts by its logarithm
SLOT_S = 1800  # default: short enough to follow a rush hour, and small enough to store
LEAD_IN_S = 7200  # guard: this much of the day before is replayed, so that a jam lasts through midnight

# Jams
JAM_RATIO = 3.0  # default: this defines a jam, in which traffic takes this many times its usual time
JAM_S = 600.0  # physical: the usual life of a jam
JAM_AGES_S, AGE_GAIN = (300, 600), 2.0  # default: each of these ages that a jam has reached adds this many lives
WAIT_S = 12.0  # physical: delays come in waits, so a time's variance is about this many times its mean
WITNESS_ODDS = 15.0  # default: what one vehicle can prove; it takes two to make a rare jam likely
LEAST_DENIAL = 0.3  # guard: a vehicle that drives freely counts as this much of a pass, however briefly it is seen
MOST_LOG_ODDS = 9.0  # guard: no cell is certain
RARE_JAM_SHARE = 0.012  # default: the share of the time that a road is jammed, if it has never been seen to be
USUAL_JAM_PASSES = 2.0  # default: passes at which a road's own share of jams is believed by half
SPILL_SHARE, SPILL_PRIOR = 0.5, 0.5  # default: the chance that a jam reaches the next stretch; witnesses to believe it
UNSEEN_JAM_RATIO = 4.0  # default: a jam in which nobody was timed is a little deeper than JAM_RATIO

# Speeds and their band
LOWEST_KMH, HIGHEST_KMH = 0.5, 180.0  # guard: travel times stay finite
TOP_SHARE = 3.0  # guard: times the limit; generous, since many networks guess their limits
SIGNAL_CYCLE_S, FEW_CYCLES_S = 80.0, 300.0  # physical: a cell of one cycle may be all green, and a longer one is not
BAND_TAIL = 0.1  # physical: an 80% band reaches the other state's speed once that state has this chance
JAM_BAND = 1.7  # default: a jam's speed is known to within this factor
CRUISE_SPREAD = 0.3  # default: a cell's spread on any road, in held-out errors
DELAY_SPREAD = 1.15  # default: the same on a road where all the time is delay
FLEET_SPREAD, UNSEEN_SPREAD = 0.09, 0.25  # default: what no fold can show: other traffic, and roads that nobody drove
HALF_KNOWN_PASSES = 10.0  # default: passes that halve the variance of not knowing a road
PLACING_M = 6.0  # physical: time may be put this far from where it was spent, which matters on a short segment
DEFAULT_ERROR = 0.35  # default: the held-out error of a small fleet
DEFAULT_ERROR_S = 3600.0  # default: the driving that this guess is worth
NOTICEABLE_PASSES = 0.1  # default: this much recent evidence nearby makes a cell's source `correlated`

# Fitting
N_FOLDS = 5  # default: the fleet is split into this many parts, and each is predicted from the others
LEADS_S = (900, 1800, 3600)  # default: forecasts are fitted for these, besides now and the next interval
MEMORIES_S = {"clock": (900, 1800, 3600, 10800), "today": (100, 400, 1600, 6400)}  # guard: the choices
PRIOR_DOUBLINGS = range(-4, 13)  # guard: the choices, from the default; the last switches a layer off
NEIGHBOUR_WEIGHTS = (0.25, 0.5, 1.0)  # guard: the choices
MOST_PRIOR_PENALTY = 6.0  # default: evidence this strong justifies any strength, such as switching a layer off
PRIOR_PENALTY = 0.25  # default: the log-likelihood that one doubling from a default must earn; two, four times it
FIT_ROWS, FIT_SEGMENTS = 50_000, 6000  # guard: a larger day is fitted on a sample of its tiles
MISPLACED_PRIOR_S = 200.0  # default: driving at which a segment's departure over a whole day is taken for half real
