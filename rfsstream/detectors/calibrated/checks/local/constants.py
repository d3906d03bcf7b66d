"""Every constant that tunes `local`. `docs/local.md` has the equations that they enter.

Memories are in windows, and distances in each feature's standard deviations.
"""

MOST_FEATURES = 10  # beyond this no region holds enough points, and the check is left out

# The sample of past points
SAMPLE_SIZE = 256
SAMPLE_STRIDE = 159  # coprime to the size and near its golden section: any run of slots is spread
SAMPLE_MEMORY = 150.0  # the cells' too
SMALLEST_SAMPLE = 40
RELEARNING_AGE = 15.0  # after a change elsewhere, the sample is renewed as if it were this young
STEPS = 1024.0  # of a stored coordinate, in one standard deviation
RESCALE = 1.4  # the axes follow a standard deviation that has changed by this factor
RECENTRE = 1.0  # and a mean that has moved this far
LARGEST_RESCALE = 8.0  # beyond this the stored coordinates are of no use

# Circles. Each squared radius is twice the one before
RADII = 10
TIGHT_RADII = 5  # the smallest ones, which are scored apart from the rest
SMALLEST_SQUARE = 1 / 800  # for each feature
MOST_CENTRES = 64
SMOOTHING = 80.0  # sample points' worth of belief that the density is level within a circle
LEAST_MASS = 1.0  # in sample points
LEAST_SUPPORT = 24.0  # the sample points that a smoothed mass is taken to rest on
SITE_RADIUS = 1 / 256  # a past point this near to a centre shows a fixed site
SURROUNDINGS = 3  # a tight circle is compared with the ring out to this many radii further
SURROUNDINGS_PRIOR = 2.0  # points' worth of belief that this ring is as full as usual
FEWEST_FOR_GAPS = 20  # one window with fewer points cannot show an empty region
REFINED_GAPS = 5  # the best empty circles are moved towards the middle of their gap

# Trackers: circles that are followed from window to window
TRACKERS = 10
TRACKER_DECAY = 0.85
TRACKER_CLIP = 2.5  # a window counts as at most this many standard deviations out

# Cells
CELLS = 30
CELL_WARM_UP = 8
CELL_DECAY = 0.65
CELL_CLIP = 5.0  # in standard deviations of the cell's count
OUTLYING = 9.0  # the squared residual from which a cell says little about the others
LOADING_PACE = 3.0  # how much faster than a mean the loadings forget their rough start
DISPERSION_PACE = 1.5  # and the dispersions

# From scores to nominal p-values
DELAY = 8  # a score is learned this many windows later, or a growing cluster would hide itself
SCORE_MEMORY = 500.0
SCORE_BEND = 100.0  # scores beyond about this are compared by their logs
SCORE_CLIP = 6.0  # in Gumbel scales
FEWEST_SCORES = 8.0
LEAST_SCALE = 0.5  # or constant data would alarm at any change
SCALE_PRIOR = 10.0  # windows' worth of belief in a scale of 1
PLAIN = 20.0  # from this nominal −log p a region is reported, even if the like has come before
# Parts of the check's share of alpha: tight and wide circles, gaps, trackers, full and thin cells.
WEIGHTS = (0.45, 0.03, 0.17, 0.2, 0.09, 0.06)
TRUST = 0.95  # the scores are already standardised on the key itself
