// CUDA kernels of the surface prior and of the smoothing step. `prior.py` states both.
#include "_prior.cuh"

constexpr float TINY = 1e-20f;
// A proximal term, which holds a pixel that has neither data nor neighbours.
constexpr float BRIGHTNESS_DAMPING = 0.1f;

KERNEL prior_energy(int height, int width, Input surface, Input sharpness, float strength, float stiffness,
                    float shading, Output out) {
    GRID_POINT(y, x);
    const Reader own = pixel(surface, SURFACE_FIELDS, width, y, x);
    const Point here = load_point(own);
    float total = 0;
#pragma unroll
    for (int e = 0; e < EDGES; ++e) {
        const Edge edge(e);
        const EdgeTerm term({strength, stiffness, shading}, pixel(sharpness, 1, width, y, x), edge);
        total += term.energy(here, load_point(own.moved(edge.dy, edge.dx)));
    }
    pixel(out, 1, width, y, x)[0] = total;
}

// Set up the convex subproblem at `surface`: the logarithm's tangents, and the data's proximal step.
KERNEL majorize(int height, int width, Input surface, Input sharpness, float strength, float stiffness,
                float shading, float leniency, Input model, float tau, Output work) {
    GRID_POINT(y, x);
    const Reader own = pixel(surface, SURFACE_FIELDS, width, y, x),
                 data = pixel(model, MODEL_FIELDS, width, y, x);
    const Writer out = pixel(work, WORK_FIELDS, width, y, x);
    const Point here = load_point(own);
#pragma unroll
    for (int e = 0; e < EDGES; ++e) {
        const Edge edge(e);
        const EdgeTerm term({strength, stiffness, shading}, pixel(sharpness, 1, width, y, x), edge);
        const Point there = load_point(own.moved(edge.dy, edge.dx));
        const float excess = fmaxf(term.roughness(here, there) - leniency, 0.0f);
        out[LIMIT + e] = term.sharp * (term.weight / (1 + excess + term.contrast(here, there)));
    }
    const float curvature = data[DEPTH_CURVATURE];
    out[GAIN] = tau / (1 + tau * curvature);
    out[PULL] = data[DEPTH_PULL] + curvature * here.depth;
    out[PRIMAL + DEPTH] = here.depth;
    out[PRIMAL + SLOPE_X] = here.slope_x;
    out[PRIMAL + SLOPE_Y] = here.slope_y;
}

// One Jacobi step on the brightness part of the subproblem, which is quadratic.
KERNEL shade(int height, int width, Input surface, Input sharpness, float shading, Input model, Input work,
             Output out) {
    GRID_POINT(y, x);
    const Reader own = pixel(surface, SURFACE_FIELDS, width, y, x),
                 data = pixel(model, MODEL_FIELDS, width, y, x);
    const Reader limits = pixel(work, WORK_FIELDS, width, y, x).from(LIMIT),
                 sharp = pixel(sharpness, 1, width, y, x);
    const float brightness = own[BRIGHTNESS];
    float pull = data[BRIGHTNESS_PULL], curvature = data[BRIGHTNESS_CURVATURE] + BRIGHTNESS_DAMPING;
#pragma unroll
    for (int e = 0; e < EDGES; ++e) {
        const Edge edge(e);
#pragma unroll
        for (int arriving = 0; arriving < 2; ++arriving) {
            const int dy = -arriving * edge.dy, dx = -arriving * edge.dx, sign = 1 - 2 * arriving;
            const float owner = sharp.moved(dy, dx)[0];
            const float spring = owner > 0 ? 2 * shading * limits.moved(dy, dx)[e] / owner : 0;
            pull += spring * (own.moved(sign * edge.dy, sign * edge.dx)[BRIGHTNESS] - brightness);
            curvature += spring;
        }
    }
    const float next = brightness + clip(pull / curvature, -1, 1);
    pixel(out, SURFACE_FIELDS, width, y, x)[BRIGHTNESS] = clip(next, -MAX_BRIGHTNESS, MAX_BRIGHTNESS);
}

// An edge dual's difference and sum, over a pixel's own edge and the one that arrives there.
struct Flux {
    float net, sum;

    INLINE Flux(Reader work, int plane, int index) {
        const Edge edge(index);
        const float own = work[plane], arriving = work.moved(-edge.dy, -edge.dx)[plane];
        net = own - arriving;
        sum = own + arriving;
    }
};

INLINE Point load_facet(Reader planes) { return {planes[DEPTH], planes[SLOPE_X], planes[SLOPE_Y], 0}; }

KERNEL smooth_primal(int height, int width, Output work, float near, float far, float stiffness,
                     float inverse_tau, float tau_slope, float sigma_step, float sigma_bend, float relaxation) {
    GRID_POINT(y, x);
    const Writer own = pixel(work, WORK_FIELDS, width, y, x);
    const Flux right(own, STEP_DUAL, 0), down(own, STEP_DUAL + 1, 1);
    const Flux falling(own, STEP_DUAL + 2, 2), rising(own, STEP_DUAL + 3, 3);
    const float force = right.net + down.net + falling.net + rising.net + own[PULL];
    const float force_x = 0.5f * (right.sum + falling.sum - rising.sum) + Flux(own, BEND_DUAL, 0).net +
                          Flux(own, BEND_DUAL + 2, 1).net;
    const float force_y = 0.5f * (down.sum + falling.sum + rising.sum) + Flux(own, BEND_DUAL + 1, 0).net +
                          Flux(own, BEND_DUAL + 3, 1).net;
    const Point old = load_facet(own.from(PRIMAL));
    const auto advance = [&](int field, float from, float to) {
        const float relaxed = from + relaxation * (to - from);
        own[PRIMAL + field] = field == DEPTH ? clip(relaxed, near, far) : relaxed;
        own[PRIMAL_BAR + field] = 2 * to - from;
    };
    advance(DEPTH, old.depth, clip((inverse_tau * old.depth + force) * own[GAIN], near, far));
    advance(SLOPE_X, old.slope_x, old.slope_x + tau_slope * force_x);
    advance(SLOPE_Y, old.slope_y, old.slope_y + tau_slope * force_y);
}

KERNEL smooth_dual(int height, int width, Output work, float near, float far, float stiffness,
                   float inverse_tau, float tau_slope, float sigma_step, float sigma_bend, float relaxation) {
    GRID_POINT(y, x);
    const Writer own = pixel(work, WORK_FIELDS, width, y, x);
    const Point here = load_facet(own.from(PRIMAL_BAR));
    // All loads precede the stores, which the compiler cannot tell apart from them within one array.
    float steps[EDGES], bends[4];
#pragma unroll
    for (int e = 0; e < EDGES; ++e) {
        const Edge edge(e);
        const Point there = load_facet(own.from(PRIMAL_BAR).moved(edge.dy, edge.dx));
        const float limit = own[LIMIT + e];
        steps[e] = clip(own[STEP_DUAL + e] + sigma_step * step_between(here, there, edge), -limit, limit);
        if (edge.diagonal()) continue;
        const float bend_x = own[BEND_DUAL + 2 * e] + sigma_bend * (there.slope_x - here.slope_x);
        const float bend_y = own[BEND_DUAL + 2 * e + 1] + sigma_bend * (there.slope_y - here.slope_y);
        const float shrink = stiffness * limit / fmaxf(length(bend_x, bend_y), stiffness * limit + TINY);
        bends[2 * e] = shrink * bend_x;
        bends[2 * e + 1] = shrink * bend_y;
    }
#pragma unroll
    for (int i = 0; i < EDGES; ++i) {
        own[STEP_DUAL + i] += relaxation * (steps[i] - own[STEP_DUAL + i]);
        own[BEND_DUAL + i] += relaxation * (bends[i] - own[BEND_DUAL + i]);
    }
}
