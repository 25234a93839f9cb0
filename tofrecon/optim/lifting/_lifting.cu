// CUDA kernels of the lifting solver. `solver.py` states the problem and the iteration.
// A thread walks up its pixel's intervals, and keeps in registers what one hands to the next.
#include "_tv.cuh"

struct Quadratic {
    float a, b, c;

    INLINE float operator()(float t) const { return (a * t + b) * t + c; }
    // The t within the interval that minimizes this minus `slope` t, with `damping` added to the curvature.
    INLINE float tangent_point(float slope, float damping = TINY) const {
        return clip((slope - b) / (2 * a + damping), -0.5f, 0.5f);
    }
};

INLINE Quadratic quadratic(Reader cost, int i) { return {cost[3 * i], cost[3 * i + 1], cost[3 * i + 2]}; }

struct Minimum {
    float value, position;
};

// A pixel's least value of cost(u) - <div p, v(u)>, and the u that attains it, in intervals.
INLINE Minimum dual_minimum(Reader state, Reader cost, int count) {
    Minimum least = {HUGE, 0};
    float below = 0;
    for (int i = 0; i < count; ++i) {
        const float s = divergence(state.from(i * FIELDS + PY));
        const Quadratic q = quadratic(cost, i);
        const float t = q.tangent_point(s);
        const float value = (q.a * t + q.b - s) * t + q.c - below - 0.5f * s;
        if (value < least.value) least = {value, i + 0.5f + t};
        below += s;
    }
    return least;
}

// Set m and s to their optimum for the present p, `best` to the best answer to p, and `out` to min cost.
KERNEL restart(int height, int width, int count, Output state, Input cost, Output best, Output out) {
    GRID_POINT(y, x);
    const Writer own = pixel(state, count * FIELDS, width, y, x);
    const Reader costs = pixel(cost, 3 * count, width, y, x);
    const Minimum dual = dual_minimum(own, costs, count);
    float level = dual.value, least = HUGE;
    for (int i = 0; i < count; ++i) {
        const Quadratic q = quadratic(costs, i);
        least = fminf(q(q.tangent_point(0)), least);
        const Writer cell = own.from(i * FIELDS);
        const float s = divergence(cell.from(PY));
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

// Repeat v and w over 2x2 blocks, and interpolate p so that its divergence spreads evenly over them.
KERNEL refine(int height, int width, int count, Input coarse, Output state) {
    GRID_POINT(y, x);
    const Reader parent = pixel(coarse, count * FIELDS, (width + 1) / 2, y / 2, x / 2);
    const Writer own = pixel(state, count * FIELDS, width, y, x);
    for (int i = 0; i < count; ++i) {
        const Reader source = parent.from(i * FIELDS);
        const Writer cell = own.from(i * FIELDS);
        cell[V] = source[V];
        cell[W] = source[W];
        cell[PX] = x < width - 1 ? 0.25f * (source[PX] + source.moved(0, x % 2 - 1)[PX]) : 0;
        cell[PY] = 0.25f * (source[PY] + source.moved(y % 2 - 1, 0)[PY]);
    }
}

// Descend in v and w, then ascend in m and s, which need no other pixel. Only the CPU needs `carry`.
KERNEL primal_step(int height, int width, int count, Output state, Input cost, Input limits, Output carry,
                   int isotropic, float tau_v, float tau_w, float sigma_m, float sigma_s, float sigma_p) {
    GRID_POINT(y, x);
    const Writer own = pixel(state, count * FIELDS, width, y, x);
    const Reader costs = pixel(cost, 3 * count, width, y, x);
    const float aspect = sigma_s / sigma_m;
    float lower = 1, next_m = own[M], next_s = own[S];
    for (int i = 0; i < count; ++i) {
        const Writer cell = own.from(i * FIELDS);
        const Quadratic q = quadratic(costs, i);
        // The mass above the last interval stays 0.
        float m = next_m, s = next_s, change_w = 0;
        if (i + 1 < count) {
            next_m = cell[FIELDS + M];
            next_s = cell[FIELDS + S];
            change_w = tau_w * (m - next_m + 0.5f * (s + next_s));
        }
        const float change_v = tau_v * (divergence(cell.from(PY)) - s);
        const float v = cell[V] + change_v, w = cell[W] + change_w;
        const float v_bar = v + change_v, upper = w + change_w;

        const float push = sigma_m * (lower - upper);
        m += push;
        s += sigma_s * (v_bar - 0.5f * (lower + upper));
        // Project onto m + s t <= c(t). The multiplier equals `push` at the solution, so from
        // that guess one fixed-point step finds the tangent point t.
        const float t = q.tangent_point(s, fmaxf(aspect * push, TINY));
        const float excess = fmaxf(m - q.c + (s - q.b - q.a * t) * t, 0.0f) / (1 + aspect * t * t);

        cell[V] = v;
        cell[W] = w;
        cell[M] = m - excess;
        cell[S] = s - aspect * excess * t;
        cell[V_BAR] = v_bar;
        lower = upper;
    }
}

// Ascend in p.
KERNEL dual_step(int height, int width, int count, Output state, Input cost, Input limits, Output carry,
                 int isotropic, float tau_v, float tau_w, float sigma_m, float sigma_s, float sigma_p) {
    GRID_POINT(y, x);
    const Writer own = pixel(state, count * FIELDS, width, y, x);
    const Limits limit = limits_at(limits, width, y, x);
    for (int i = 0; i < count; ++i) {
        ascend(own.from(i * FIELDS + PY), own.from(i * FIELDS + V_BAR), sigma_p, limit, isotropic);
    }
}

// The mean over the interval where w crosses 1/2 and its neighbours; the plain mean would blend two modes.
KERNEL round_labels(int height, int width, int count, Input state, Output labels) {
    GRID_POINT(y, x);
    const Reader own = pixel(state, count * FIELDS, width, y, x);
    int median = 0;
    for (int i = 0; i < count; ++i) median += own[i * FIELDS + W] > 0.5f;
    const int first = max(median - 1, 0), last = min(median + 1, count - 1), span = last + 1 - first;
    float filled = 0;
    for (int i = first; i <= last; ++i) filled += own[i * FIELDS + V];
    const float top = first ? own[(first - 1) * FIELDS + W] : 1, bottom = own[last * FIELDS + W];
    const float offset = clip((filled - span * bottom) / fmaxf(top - bottom, 1e-3f), 0, span);
    pixel(labels, 1, width, y, x)[0] = first + offset;
}

// Each pixel's share of the dual energy.
KERNEL lower_bound(int height, int width, int count, Input state, Input cost, Output out) {
    GRID_POINT(y, x);
    const Reader own = pixel(state, count * FIELDS, width, y, x), costs = pixel(cost, 3 * count, width, y, x);
    pixel(out, 2, width, y, x)[0] = dual_minimum(own, costs, count).value;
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
