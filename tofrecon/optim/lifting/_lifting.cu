// CUDA kernels of the lifting solver. `solver.py` states the problem and the iteration.
// A thread walks up its pixel's intervals, and keeps in registers what one hands to the next.
#include "_cells.cuh"

struct Minimum {
    float value, position;
};

// A pixel's least value of cost(u) - <force, v(u)>, and the u that attains it, in intervals.
INLINE Minimum dual_minimum(Force force, Reader cost, int count) {
    Minimum least = {HUGE, 0};
    float below = 0;
    for (int i = 0; i < count; ++i) {
        const float s = force(i);
        const Quadratic q = quadratic(cost, i);
        const float t = q.tangent_point(s);
        const float value = (q.a * t + q.b - s) * t + q.c - below - 0.5f * s;
        if (value < least.value) least = {value, i + 0.5f + t};
        below += s;
    }
    return least;
}

// Set m and s to their optimum for the present p, `best` to the best answer to p, and `out` to min cost.
KERNEL restart(int height, int width, int count, Output state, Input cost, Input rest, int hinged,
               Output best, Output out) {
    GRID_POINT(y, x);
    const Writer own = pixel(state, count * FIELDS, width, y, x);
    const Reader costs = pixel(cost, 3 * count, width, y, x);
    const Force force = force_at(state, rest, hinged, count, width, y, x);
    const Minimum dual = dual_minimum(force, costs, count);
    float level = dual.value, least = HUGE;
    for (int i = 0; i < count; ++i) {
        const Quadratic q = quadratic(costs, i);
        least = fminf(q(q.tangent_point(0)), least);
        const Writer cell = own.from(i * FIELDS);
        const float s = force(i);
        cell[M] = level + 0.5f * s;
        cell[S] = s;
        level += s;
    }
    pixel(best, 1, width, y, x)[0] = dual.position;
    pixel(out, 2, width, y, x)[0] = least;
}

// Set v and w to represent `labels`.
KERNEL lift(int height, int width, int count, Output state, Input labels) {
    GRID_POINT(y, x);
    const Writer own = pixel(state, count * FIELDS, width, y, x);
    const float position = pixel(labels, 1, width, y, x)[0];
    for (int i = 0; i < count; ++i) {
        own[i * FIELDS + V] = clip(position - i, 0, 1);
        own[i * FIELDS + W] = fminf(position, count - 0.5f) >= i + 1;
    }
}

// Sum `count` planes over 2x2 blocks. The grid is the coarse one.
KERNEL coarsen(int height, int width, int count, int fine_width, Input fine, Output coarse) {
    GRID_POINT(y, x);
    const Reader block = pixel(fine, count, fine_width, 2 * y, 2 * x);
    const Writer out = pixel(coarse, count, width, y, x);
    for (int plane = 0; plane < count; ++plane) {
        float total = block[plane] + block.moved(1, 0)[plane];
        if (2 * x + 1 < fine_width) total = total + block.moved(0, 1)[plane] + block.moved(1, 1)[plane];
        out[plane] = total;
    }
}

// Repeat v and w over 2x2 blocks, and spread p.
KERNEL refine(int height, int width, int count, Input coarse, Output state) {
    GRID_POINT(y, x);
    const Reader parent = pixel(coarse, count * FIELDS, (width + 1) / 2, y / 2, x / 2);
    const Writer own = pixel(state, count * FIELDS, width, y, x);
    for (int i = 0; i < count; ++i) {
        const Reader source = parent.from(i * FIELDS);
        const Writer cell = own.from(i * FIELDS);
        cell[V] = source[V];
        cell[W] = source[W];
        spread(source.from(PY), cell.from(PY), width, y, x);
    }
}

// Only the CPU needs `carry`.
KERNEL primal_step(int height, int width, int count, Output state, Input cost, Input limits, Input bands,
                   Output carry, int isotropic, float tau_v, float tau_w, float sigma_m, float sigma_s,
                   float sigma_p) {
    GRID_POINT(y, x);
    descend(pixel(state, count * FIELDS, width, y, x), pixel(cost, 3 * count, width, y, x),
            band_at(bands, OWN_BAND, count, width, y, x), force_at(state, carry, 0, count, width, y, x), tau_v,
            tau_w, sigma_m, sigma_s);
}

// Ascend in p.
KERNEL dual_step(int height, int width, int count, Output state, Input cost, Input limits, Input bands,
                 Output carry, int isotropic, float tau_v, float tau_w, float sigma_m, float sigma_s,
                 float sigma_p) {
    GRID_POINT(y, x);
    const Writer own = pixel(state, count * FIELDS, width, y, x);
    const Limits limit = limits_at(limits, width, y, x);
    const Band band = band_at(bands, EDGE_BAND, count, width, y, x);
    for (int i = band.first; i < band.end; ++i) {
        ascend(own.from(i * FIELDS + PY), own.from(i * FIELDS + V_BAR), sigma_p, limit, isotropic);
    }
}

// The mean over the interval where w crosses 1/2 and its neighbours; the plain mean would blend two modes.
KERNEL round_labels(int height, int width, int count, Input state, Input bands, Output labels) {
    GRID_POINT(y, x);
    const Reader own = pixel(state, count * FIELDS, width, y, x);
    const Band band = band_at(bands, OWN_BAND, count, width, y, x);
    int median = band.first;
    for (int i = band.first; i < band.end; ++i) median += own[i * FIELDS + W] > 0.5f;
    const int first = max(median - 1, band.first), last = min(median + 1, band.end - 1), span = last + 1 - first;
    float filled = 0;
    for (int i = first; i <= last; ++i) filled += own[i * FIELDS + V];
    const float top = first ? own[(first - 1) * FIELDS + W] : 1, bottom = own[last * FIELDS + W];
    const float offset = clip((filled - span * bottom) / fmaxf(top - bottom, 1e-3f), 0, span);
    pixel(labels, 1, width, y, x)[0] = first + offset;
}

// Each pixel's share of the dual energy, but for a convex penalty's conjugate.
KERNEL lower_bound(int height, int width, int count, Input state, Input cost, Input rest, int hinged,
                   Output out) {
    GRID_POINT(y, x);
    const Force force = force_at(state, rest, hinged, count, width, y, x);
    pixel(out, 2, width, y, x)[0] = dual_minimum(force, pixel(cost, 3 * count, width, y, x), count).value;
}

struct Piece {
    float a, b, value, t;
};

// The quadratic of the interval that holds `label`, and t in it. On a border, the lower piece counts.
INLINE Piece piece_at(Reader cost, int count, float label) {
    Piece piece = {0, 0, HUGE, 0};
    const int nearest_border = clip(label + 0.5f, 0, count);
    for (int i = max(nearest_border - 1, 0); i <= min(nearest_border, count - 1); ++i) {
        const float t = label - (i + 0.5f);
        if (fabsf(t) > 0.5f) continue;
        const Quadratic q = quadratic(cost, i);
        if (q(t) < piece.value) piece = {q.a, q.b, q(t), t};
    }
    return piece;
}

// Each pixel's share of the energy of `labels`: with plain TV, and with the TV of its lifting.
KERNEL evaluate(int height, int width, int count, Input cost, Input limits, int isotropic, Input labels,
                Output out) {
    GRID_POINT(y, x);
    const Reader label = pixel(labels, 1, width, y, x);
    const float here = label[0], right = label.moved(0, 1)[0], below = label.moved(1, 0)[0];
    const Limits limit = limits_at(limits, width, y, x);
    const float dx = limit.x * (right - here), dy = limit.y * (below - here);
    const float plain = isotropic ? length(dx, dy) : fabsf(dx) + fabsf(dy);
    float lifted = plain;
    if (isotropic) {
        lifted = 0;
        // Outside the three labels' span, their liftings agree.
        const int first = clip(fminf(here, fminf(right, below)), 0, count);
        const int last = clip(fmaxf(here, fmaxf(right, below)), 0, count - 1);
        for (int i = first; i <= last; ++i) {
            const float v = clip(here - i, 0, 1);
            lifted += length(limit.x * (clip(right - i, 0, 1) - v), limit.y * (clip(below - i, 0, 1) - v));
        }
    }
    const float data = piece_at(pixel(cost, 3 * count, width, y, x), count, here).value;
    const Writer energies = pixel(out, 2, width, y, x);
    energies[0] = data + plain;
    energies[1] = data + lifted;
}

// Set up the polishing problem: each pixel's own quadratic, trusted for half an interval either way.
KERNEL localize(int height, int width, int count, Input cost, Input labels, Output local) {
    GRID_POINT(y, x);
    const float label = pixel(labels, 1, width, y, x)[0];
    const Piece piece = piece_at(pixel(cost, 3 * count, width, y, x), count, label);
    const Writer own = pixel(local, LOCAL_FIELDS, width, y, x);
    own[U] = label;
    own[CURVATURE] = 2 * piece.a;
    own[PULL] = 2 * piece.a * (label - piece.t) - piece.b;
    own[LOW] = fmaxf(label - 0.5f, 0.0f);
    own[HIGH] = fminf(label + 0.5f, float(count));
}
