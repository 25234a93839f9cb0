"""Which plane holds what, for the drivers and the CPU kernels. `_layout.cuh` says the same to CUDA."""

# `observed`, at sensor resolution: three planes, then three for each measurement channel.
AMPLITUDE, PRIOR_WEIGHT, ROBUST_SCALE, CHANNELS = range(4)
VALUE, WEIGHT, OFFSET, CHANNEL_FIELDS = range(4)

# `table` has a row for each channel: periods per metre, then ρ over one period and two steps beyond.
TABLE_SIZE = 1024
TABLE_STRIDE = TABLE_SIZE + 3

# `fit`, at sensor resolution: four planes, then a residual for each channel.
FIT_ENERGY, FIT_MISFIT, FIT_AMPLITUDE, FIT_WEIGHT, FIT_RESIDUALS = range(5)

# `surface`, at full resolution: the unknowns.
DEPTH, SLOPE_X, SLOPE_Y, BRIGHTNESS, SURFACE_FIELDS = range(5)

# Each pixel owns the edges to these neighbours, as (rows down, columns right). The first two are the axes.
EDGES = ((0, 1), (1, 0), (1, 1), (1, -1))

# `work`, at full resolution: the primal-dual iteration of the smoothing step.
PRIMAL, PRIMAL_BAR, STEP_DUAL, BEND_DUAL, LIMIT, GAIN, PULL, WORK_FIELDS = 0, 3, 6, 10, 14, 18, 19, 20
