"""Every constant that tunes the detector. `docs/calibrated.md` has the equations that they enter.

Memories are in windows, and distances in standard deviations, unless stated. Each check's share of
alpha stands in `checks/registry.py`. Limits that only keep arithmetic finite stand by their code.
"""

# Warm-up
WARM_UP_WINDOWS = 8  # that are not empty
WARM_UP_SEASONS = 2
FEWEST_SEEN = 5  # a channel is scored once it has learned from this many windows
SKIPPED_AT_START = 3  # windows that the candidate baseline leaves out, in case they were wild
FEWEST_COMPARED = 4  # windows that the candidate needs before it can show a wild start
WILD_VARIANCE_RATIO = 12.0  # a variance this many times the candidate's shows one

# Every channel's forecast
MEAN_MEMORY = 150.0
VARIANCE_MEMORY = 500.0
CLIP = 3.2  # a window is learned as if it were at most this far out
CLIP_WIDENING = 3.0  # over the degrees of freedom: farther while the variance is vague
SAMPLING_PRIOR = 3.0  # windows' worth of belief that a channel is no steadier than chance

# Counts
COUNT_PRECISION = 1 / 200  # sparse or bursty counts are remembered until their mean is this sure
LONGEST_COUNT_MEMORY = 5000.0
COUNT_VARIANCE_MEMORY = 3.0  # times the mean's memory, if that is more than VARIANCE_MEMORY
SMALL_COUNT = 10.0  # above this, errors are weighed in proportion to the count
BUSIEST_HOUR = 8.0  # the hour that a clock change adds or drops may be this many average ones

# Silence
BUSY_COUNT = 5.0  # the expected count from which an empty window is a silence
RARELY_EMPTY = 0.02  # a key that is empty more often than this has no silences
SILENCE_MEMORY = 1000.0
LONGEST_SILENCE = 20  # empty windows beyond these add no evidence

# Features
POINTS_PER_FEATURE = 10.0  # correlations are believed in full once they rest on this many
HUBER_REACH = 4.0  # of a point's squared distance: beyond this, the point is pulled in
LEAST_PRESENCE = 0.25  # a sparse key's location gets at most 1 / this times its share of alpha
FIRST_SPREAD_CLIP = 25.0  # the ratio of variances at which clipping starts, until one is learned
SPREAD_SUPPORT = 3.0  # the sample weight that the usual spread needs before it is compared with
MOST_SPREAD_POINTS = 10.0  # a window with more points than this says no more about the spread
LEAST_FARTHEST_VARIANCE = 0.01

# Seasons
MOST_SLOTS = 336  # a week of half hours
SEASONS_REMEMBERED = 10.0
MEAN_SEASONS = 2.0  # a mean remembers at least this many, so as not to follow the season itself
STEP_TOLERANCE = 0.14  # a gap this near a round length of time stands for it
SHORTER_STEP = 0.7  # a gap under this share of the step shows that the step was too long
STEADY_COUNT = 5.0  # smaller counts are too lumpy to show how steady they are
CONTRADICTION = 6.0  # a slot's first two counts cannot both be normal at this ratio
SLOT_OUTLIER = 2.5
SLOT_OUTLIER_RUN = 3  # visits in a row that are far out in one way become the slot's normal
DISPERSION_WEIGHT = 0.03  # of one window, in a slot's dispersion
DISPERSION_RANGE = (-0.6, 9.0)  # of a slot's extra variance, as a multiple of the usual
DISPERSION_NEIGHBOURS = 2  # slots on either side that share the evidence, one for each 24 slots

# Drift
DRIFT_WEIGHT = 0.12  # of one window, in the EWMA
DRIFT_CLIP = 2.5
DRIFT_YOUTH = 40.0  # a younger baseline is too rough to measure small shifts from
DRIFT_STRIDE = 8  # neighbouring drifts are nearly the same value, not fresh evidence
DRIFTED = 1.5  # the EWMA's z-score from which a mean is learned again
AUTOCOVARIANCE_PRIOR = 10.0  # windows' worth of belief that errors are independent
OLD_MEAN_WEIGHT = 2.0  # in windows, when a mean is learned again
BURSTY_MEAN_WEIGHT = (10.0, 50.0)  # the same for a count: times its relative variance, and at most

# Runs and rebaselining
UNUSUAL = 0.01  # a p-value below this starts or extends a run
SHORTEST_REBASELINE = 10
REBASELINE_SEASONS = 0.25
SKIPPED_IN_RUN = 2  # windows at the onset of a change, which the candidate leaves out
ABRUPT_RUN = 3  # with this many abrupt windows, a run is more than a drift
LARGEST_DRIFT = 10.0  # times the expected count

# P-values
CAUTION = 0.16  # small p-values are raised by this much, so that alpha is seldom exceeded
WORTH_EXPLAINING = 0.1  # in an alarm, checks with a smaller p-value get their details
