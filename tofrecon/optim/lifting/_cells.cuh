// What the kernels on the lifted state share, whatever the penalty.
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

// What the penalty's duals exert on v: div p, and the `rest` of the hinges' if there are any.
struct Force {
    Reader state, rest;
    bool hinged;

    INLINE float operator()(int i) const {
        const float force = divergence(state.from(i * FIELDS + PY));
        return hinged ? force + rest[i] : force;
    }
};

INLINE Force force_at(const float* state, const float* rest, int hinged, int count, int width, int y, int x) {
    return {pixel(state, count * FIELDS, width, y, x), pixel(rest, hinged ? count : 0, width, y, x), hinged > 0};
}

// The first interval of a band, and the one after its last.
struct Band {
    int first, end;
};

INLINE Band band_at(const float* bands, int which, int count, int width, int y, int x) {
    const Reader band = pixel(bands, BANDS_FIELDS, width, y, x).from(which);
    return {int(band[BELOW]), count - int(band[ABOVE])};
}

// Interpolate a dual of the coarser grid, so that its divergence spreads evenly over a 2x2 block.
INLINE void spread(Reader source, Writer dual, int width, int y, int x) {
    dual[1] = x < width - 1 ? 0.25f * (source[1] + source.moved(0, x % 2 - 1)[1]) : 0;
    dual[0] = 0.25f * (source[0] + source.moved(y % 2 - 1, 0)[0]);
}

// Descend in v and w, then ascend in m and s, which need no other pixel.
INLINE void descend(Writer own, Reader costs, Band band, Force force, float tau_v, float tau_w, float sigma_m,
                    float sigma_s) {
    const float aspect = sigma_s / sigma_m;
    float lower = 1, next_m = own[band.first * FIELDS + M], next_s = own[band.first * FIELDS + S];
    for (int i = band.first; i < band.end; ++i) {
        const Writer cell = own.from(i * FIELDS);
        const Quadratic q = quadratic(costs, i);
        // The mass above the last interval stays 0.
        float m = next_m, s = next_s, change_w = 0;
        if (i + 1 < band.end) {
            next_m = cell[FIELDS + M];
            next_s = cell[FIELDS + S];
            change_w = tau_w * (m - next_m + 0.5f * (s + next_s));
        }
        const float change_v = tau_v * (force(i) - s);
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
