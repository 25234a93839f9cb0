"""The indices of the planes in each stack of images that the kernels and their drivers share."""

# `observed`, at sensor resolution: three planes, then three for each measurement channel.
AMPLITUDE, PRIOR_WEIGHT, ROBUST_SCALE, CHANNELS = range(4)
VALUE, WEIGHT, OFFSET, CHANNEL_FIELDS = range(4)

# `table` has a row for each channel: periods per metre, then ρ over one period and two steps beyond.
TABLE_SIZE = 1024
TABLE_STRIDE = TABLE_SIZE + 3

# `fit`, at sensor resolution: five planes, then the weighted model for each channel.
FIT_ENERGY, FIT_MISFIT, FIT_AMPLITUDE, FIT_WEIGHT, FIT_STIFFNESS, FIT_MODELS = range(6)

# `surface`, at full resolution: the unknowns. Brightness is the logarithm of the amplitude.
DEPTH, SLOPE_X, SLOPE_Y, BRIGHTNESS, SURFACE_FIELDS = range(5)
# The brightness stays within ± this, so that its exponential is safe in float32.
MAX_BRIGHTNESS = 15.0

# `model`, at full resolution: the data term as ½ curvature δ² − pull δ, in depth and in brightness.
DEPTH_CURVATURE, DEPTH_PULL, BRIGHTNESS_CURVATURE, BRIGHTNESS_PULL, MODEL_FIELDS = range(5)

# `light_model`, under a blurred K: the data term as ½ curvature δ² − pull δ in each channel of the light.
LIGHT_CURVATURE, LIGHT_PULLS = range(2)

# The prior's weight on diagonal edges, 1/√2, with which a jump costs about the same in any direction.
DIAGONAL = 0.7071

# `work`, at full resolution: the primal-dual iteration of the smoothing step.
# The limits precede the duals, so that the element before a row of duals is a spare column that stays 0.
PRIMAL, PRIMAL_BAR, LIMIT, STEP_DUAL, BEND_DUAL, GAIN, PULL, WORK_FIELDS = 0, 3, 6, 10, 14, 18, 19, 20

# Bounds of the block moves' scratch space.
MAX_FACTOR, MAX_CANDIDATES, MAX_CHANNELS = 4, 7, 64

# `waves`, at sensor resolution: the variance of a phasor's two parts, then those parts for each frequency.
WAVE_VARIANCE, WAVE_PARTS = range(2)
# `tones` has a row for each frequency: periods per metre, and its gain.
TONE_RATE, TONE_GAIN, TONE_FIELDS = range(3)
# By so many standard deviations, pooled phasors must lie before the range to be moved to its far end.
OUTSIDE_SIGMAS = 8.0
