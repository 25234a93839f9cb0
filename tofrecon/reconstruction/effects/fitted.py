"""The constants of the effects' fit that were fitted to rendered scenes, by `apps/fit_constants.py`.

None has a unit: lengths count in the scene's mean distance.
"""

# The kinds of scene with multipath are a room under a source whose cone is little wider than the view, a room
# under one that lights all of it, and a set-up in the open. These are their odds.
SCENE_ODDS = 0.8, 0.1, 0.33
# A row for each kind of scene: the prior mean and deviation of the components' strengths. They are the light
# from the visible surfaces, from the view's rim, from far outside it, from the room, from beside the camera,
# from hidden faces, and by way of gloss.
STRENGTHS = (
    (1.03, 1.46, 0.108, 0.272, 0.0, 0.02, 0.304),
    (1.2, 0.8, 1.2, 0.8, 0.3, 0.05, 0.325),
    (1.12, 0.52, 0.0, 0.0, 0.0, 0.0, 0.0909),
)
DEVIATIONS = (
    (0.0654, 1.0, 0.131, 0.157, 0.005, 0.0386, 0.219),
    (0.1, 0.5, 0.8, 0.6, 0.4, 0.0565, 0.681),
    (0.179, 0.802, 0.0226, 0.04, 0.002, 0.00675, 0.481),
)
# All components but gloss scale with the scene's albedo. These are its relative deviation, and the albedo
# that is assumed for a depth image without amplitudes.
ALBEDO_SPREAD, PLAIN_ALBEDO = 0.347, 0.518

# An unstated frequency is a low one or one of these multiples of it, at these odds.
HIGHER, FREQUENCY_ODDS = (2.4, 4.6), (0.2, 0.3, 0.5)
# For an unstated frequency, each lower candidate adds a component: its light less the highest one's. These
# are the deviation of that component's strength, and its increase where that candidate is the true one; and
# the lowest candidate's share in the remainder.
LOW_DEVIATIONS, LOW_REMAINDER = (0.05, 0.25), 0.22

# The remainder is the indirect light that the components miss. Its deviations on one surface are these shares
# of their prediction, of the glossy light, and of early and late hidden light as bright as the view. All four
# are scaled by a factor for each kind of scene.
REMAINDER, REMAINDER_SHARES = (0.09, 0.28, 0.05, 0.034), (0.8, 2.5, 0.5)
# The delays of the early and the late hidden light, the latter's spread, and the delay of the light from
# beside the camera.
DELAYS = 0.1, 0.3, 0.3, 0.45
# Even a patch that sees nothing but the view gets this share of the hidden light.
LEAST_HIDDEN = 0.266
# A cell departs from its surface by this share of the remainder.
CELL_SHARE = 0.462
# Where the frequencies show more hidden light than usual, its mean grows by this share of its deviation.
LEAN = 0.507

# The weights of the three kinds of residuals. They are below 1, since the model's errors are correlated.
DISAGREEMENT_WEIGHT, PLANE_WEIGHT, SHADING_WEIGHT = 0.515, 0.235, 0.0877
# Multipath is corrected as far as the logarithm of its Bayes factor exceeds this.
LEAST_EVIDENCE = 0.751
# The normals of one plane differ by this many radians, and the log albedos of one material by this much.
SAME_PLANE, SAME_PAINT = 0.167, 0.0599
# A surface is curved if its normals turn this fast, as a share of how the rays turn.
CURVED = 0.669
# From this multiple of the usual squared residual on, a bend is taken to be on no plane, and a step in the
# shading to be between two materials.
NO_PLANE = 14.3
# When depths are smoothed for their normals, their errors include these shares of the distance and the bias.
NORMAL_ERROR, NORMAL_SHARE = 0.00268, 0.345

# A corrected depth's standard error combines this multiple of the linearized posterior's deviation, and these
# shares of the unexplained disagreement and of the indirect light.
WIDER, UNEXPLAINED, BIAS = 1.5, 0.45, 0.1


class ErrorModel:
    """The coefficients of `quality/`, regressed on simulated Middlebury scenes.

    `apps/fit_constants.py` leaves them alone: it scores neither the other methods nor the confidence.
    """

    # Smoothing leaves an error of share · noise^(1 − power) · roughness^power. The first share is that of a
    # method which finds edges, and the second that of a plain filter.
    SHARE, FILTERED_SHARE, ROUGHNESS_POWER = 0.3, 0.55, 0.2
    # An edge adds share · (span / (1 + margin))^0.6 · noise^1.2 in this unit, or without a margin, the last
    # share of the span.
    EDGE_SHARE, EDGE_UNIT_M, SPAN_SHARE = 0.43, 0.01, 0.12
    # The log odds of a gross error are a constant plus these weights: on a near tie with another surface,
    # and with a neighbour; on the edges and the excess χ² nearby; and on log(noise in metres).
    LOG_ODDS, SURFACE_TIE, NEIGHBOUR_TIE, EDGES, MISFIT, NOISE = -7.0, 4.9, 4.2, 6.0, 0.85, 1.05
    # A depth camera's single pixel has its `Ranges.variance` over this power of the noise's correlation.
    CORRELATION_POWER = 0.4
