// CUDA kernels for a convex penalty, in place of TV's of the same names. `convex.py` states its lifting.
#include "_cells.cuh"

// The polyline through the penalty's slopes.
struct Polyline {
    const float* corners;
    int count;

    // The slope at the size t with weight * slope + sigma * t = total.
    INLINE float solve(float total, float weight, float sigma) const {
        float slope = 0, reached = 0;
        for (int j = 1; j < count; ++j) {
            const float* corner = corners + j * CORNER_FIELDS;
            const float level = weight * corner[SLOPE] + sigma * corner[SIZE];
            const float share = clip((total - reached) / (level - reached + TINY), 0, 1);
            slope += share * (corner[SLOPE] - corner[SLOPE - CORNER_FIELDS]);
            reached = level;
        }
        return slope;
    }

    // In x and in y.
    INLINE Pair solve(Pair totals, Limits weights, float sigma, bool isotropic) const {
        const float x = solve(totals.x, isotropic ? fmaxf(weights.x, weights.y) : weights.x, sigma);
        return {x, isotropic ? x : solve(totals.y, weights.y, sigma)};
    }
};

// What the limits in x and in y apply to.
INLINE Pair sizes_of(Pair p, bool isotropic) {
    return isotropic ? Pair{length(p.x, p.y), length(p.x, p.y)} : Pair{fabsf(p.x), fabsf(p.y)};
}

// The dual after a step along the gradient of `primal`, and 0 on an absent edge.
INLINE Pair ascended(Reader dual, Reader primal, float sigma, Limits limit) {
    const Pair p = stepped(dual, differences(primal), sigma);
    return {limit.x > 0 ? p.x : 0, limit.y > 0 ? p.y : 0};
}

// The sizes above a cut: their sum and their number. If there is none, the largest stands in.
struct CutOff {
    float cut, total = 0, count = 0, top = 0;

    INLINE void add(float size) {
        total += size > cut ? size : 0;
        count += size > cut;
        top = fmaxf(size, top);
    }
};

// One step towards the slope at which what the limit cuts off all intervals' p is sigma times its size.
INLINE Pair shared_slopes(Reader duals, Band band, Limits limit, Pair guess, Polyline line, float sigma,
                          bool isotropic) {
    const float most = fmaxf(limit.x, limit.y);
    CutOff x{(isotropic ? most : limit.x) * guess.x}, y{(isotropic ? most : limit.y) * guess.y};
    for (int i = band.first; i < band.end; ++i) {
        const Pair size = sizes_of({duals[2 * i + 1], duals[2 * i]}, isotropic);
        x.add(size.x);
        y.add(size.y);
    }
    const Limits weights = {limit.x * fmaxf(x.count, 1.0f), limit.y * fmaxf(y.count, 1.0f)};
    return line.solve({fmaxf(x.total, x.top), fmaxf(y.total, y.top)}, weights, sigma, isotropic);
}

// Add sigma times `step` to the duals of a positive part, and project them.
INLINE Pair ascend_hinge(Writer dual, Pair step, float sigma, Limits limit, bool isotropic) {
    const Pair q = stepped(dual, step, sigma);
    return project(dual, {fmaxf(q.x, 0.0f), fmaxf(q.y, 0.0f)}, limit, isotropic);
}

KERNEL primal_step(int height, int width, int count, Output state, Input cost, Input limits, Input bands,
                   Output carry, int isotropic, float tau_v, float tau_w, float sigma_m, float sigma_s,
                   float sigma_p, Output duals, int pairs, Output slopes, Output rest, Input corners,
                   int corner_count, Input hinges, int hinge_count) {
    GRID_POINT(y, x);
    const Force force = force_at(state, rest, hinge_count, count, width, y, x);
    descend(pixel(state, count * FIELDS, width, y, x), pixel(cost, 3 * count, width, y, x),
            band_at(bands, OWN_BAND, count, width, y, x), force, tau_v, tau_w, sigma_m, sigma_s);
}

// Ascend in `duals`. The state's p becomes their pull on the far end of an edge, and `rest` what their pull
// on the near end exceeds that by.
KERNEL dual_step(int height, int width, int count, Output state, Input cost, Input limits, Input bands,
                 Output carry, int isotropic, float tau_v, float tau_w, float sigma_m, float sigma_s,
                 float sigma_p, Output duals, int pairs, Output slopes, Output rest, Input corners,
                 int corner_count, Input hinges, int hinge_count) {
    GRID_POINT(y, x);
    const Writer cells = pixel(state, count * FIELDS, width, y, x), own = pixel(duals, 2 * pairs, width, y, x);
    const Limits limit = limits_at(limits, width, y, x);
    const Band band = band_at(bands, EDGE_BAND, count, width, y, x);
    for (int i = band.first; i < band.end; ++i) {
        const Pair p = ascended(own.from(2 * i), cells.from(i * FIELDS + V_BAR), sigma_p, limit);
        own[2 * i + 1] = p.x;
        own[2 * i] = p.y;
    }
    const Writer stored = pixel(slopes, 2, width, y, x);
    Pair slope = {stored[0], stored[1]};
    for (int step = 0; step < SLOPE_STEPS; ++step) {
        slope = shared_slopes(own, band, limit, slope, {corners, corner_count}, sigma_p, isotropic);
    }
    stored[0] = slope.x;
    stored[1] = slope.y;

    const Limits bound = {slope.x * limit.x, slope.y * limit.y};
    for (int i = band.first; i < band.end; ++i) {
        const Pair p = project(own.from(2 * i), {own[2 * i + 1], own[2 * i]}, bound, isotropic);
        const Reader bar = cells.from(i * FIELDS + V_BAR);
        const float here = bar[0], right = bar.moved(0, 1)[0], below = bar.moved(1, 0)[0];
        float near = 0;
        Pair far = {0, 0};
        // A hinge has two pairs for each interval i with one `shift` above it: a rise from i, and a fall.
        Writer rising = own.from(2 * (count + 2 * i));
        for (int j = 0; j < hinge_count; ++j) {
            const float* hinge = hinges + j * HINGE_FIELDS;
            const int shift = hinge[SHIFT];
            if (shift >= band.end - band.first) break;
            if (i + shift < band.end) {
                const Reader upper = bar.from(shift * FIELDS);
                const Limits most = {hinge[RISE] * limit.x, hinge[RISE] * limit.y};
                const float sigma = sigma_p * hinge[PACE];
                const Pair rise = {upper.moved(0, 1)[0] - here, upper.moved(1, 0)[0] - here};
                const Pair up = ascend_hinge(rising, rise, sigma, most, isotropic);
                const Pair fall = {upper[0] - right, upper[0] - below};
                const Pair down = ascend_hinge(rising.from(2), fall, sigma, most, isotropic);
                near += up.x + up.y;
                far = {far.x - down.x, far.y - down.y};
            }
            if (i - shift >= band.first) {
                const Reader lower = rising.from(-4 * shift);
                far = {far.x + lower[1], far.y + lower[0]};
                near -= lower[3] + lower[2];
            }
            rising = rising.from(4 * (count - shift));
        }
        cells[i * FIELDS + PX] = p.x + far.x;
        cells[i * FIELDS + PY] = p.y + far.y;
        pixel(rest, count, width, y, x)[i] = near - far.x - far.y;
    }
}

// Spread the duals of the coarser grid.
KERNEL refine(int height, int width, int pairs, Input coarse, Output duals) {
    GRID_POINT(y, x);
    const Reader parent = pixel(coarse, 2 * pairs, (width + 1) / 2, y / 2, x / 2);
    const Writer own = pixel(duals, 2 * pairs, width, y, x);
    for (int pair = 0; pair < pairs; ++pair) spread(parent.from(2 * pair), own.from(2 * pair), width, y, x);
}

KERNEL local_primal(int height, int width, Output local, Input limits, int isotropic, float tau, float sigma,
                    Input corners, int corner_count) {
    GRID_POINT(y, x);
    descend_locally(pixel(local, LOCAL_FIELDS, width, y, x), tau);
}

KERNEL local_dual(int height, int width, Output local, Input limits, int isotropic, float tau, float sigma,
                  Input corners, int corner_count) {
    GRID_POINT(y, x);
    const Writer own = pixel(local, LOCAL_FIELDS, width, y, x);
    const Limits limit = limits_at(limits, width, y, x);
    const Pair p = ascended(own.from(QY), own.from(U_BAR), sigma, limit), size = sizes_of(p, isotropic);
    const Pair slope = Polyline{corners, corner_count}.solve(size, limit, sigma, isotropic);
    own[QX] = p.x * fminf(slope.x * limit.x / (size.x + TINY), 1.0f);
    own[QY] = p.y * fminf(slope.y * limit.y / (size.y + TINY), 1.0f);
}
