// CUDA kernels that confine the lifting's iteration to a narrow band of intervals.
// A run of LANES pixels shares its band, as on the CPU, so half a warp takes one path.
#include "_cells.cuh"

// After `restart`: keep a `best` answer only if it beats the label's surroundings by `toll`.
KERNEL screen(int height, int width, int count, Input state, Input cost, Input labels, float toll,
              Output best) {
    GRID_POINT(y, x);
    const Reader own = pixel(state, count * FIELDS, width, y, x), costs = pixel(cost, 3 * count, width, y, x);
    const float label = pixel(labels, 1, width, y, x)[0];
    float slack = HUGE;
    for (int i = clip(label - 1, 0, count - 1); i <= int(clip(label + 1, 0, count - 1)); ++i) {
        const Quadratic q = quadratic(costs, i);
        const float s = own[i * FIELDS + S], t = q.tangent_point(s);
        const float value = (q.a * t + (q.b - s)) * t + q.c - own[i * FIELDS + M];
        if (fabsf(label - (i + 0.5f)) < 1.5f) slack = fminf(value, slack);
    }
    if (!(slack > toll)) pixel(best, 1, width, y, x)[0] = label;
}

// Set `band` to the intervals that `labels` and `best` reach nearby.
KERNEL enclose(int height, int width, int count, Input labels, Input best, Output band) {
    GRID_POINT(y, x);
    const int start = x - x % LANES;
    float low = count, high = 0;
    for (int row = max(y - REACH, 0); row < min(y + REACH + 1, height); ++row) {
        for (int column = max(start - REACH, 0); column < min(start + LANES + REACH, width); ++column) {
            const float label = pixel(labels, 1, width, row, column)[0];
            const float answer = pixel(best, 1, width, row, column)[0];
            low = fminf(fminf(label, answer), low);
            high = fmaxf(fmaxf(label, answer), high);
        }
    }
    const Writer out = pixel(band, BAND_FIELDS, width, y, x);
    out[BELOW] = int(clip(low - MARGIN, 0, count - 1));
    out[ABOVE] = count - 1 - int(clip(high + MARGIN, 0, count - 1));
}

// Set `bands` from the pixels' own `band`, and move all mass into that.
KERNEL confine(int height, int width, int count, Input band, Output bands, Output state) {
    GRID_POINT(y, x);
    const Reader here = pixel(band, BAND_FIELDS, width, y, x);
    const Reader right = pixel(band, BAND_FIELDS, width, y, min(x + LANES, width - 1));
    const Reader below = pixel(band, BAND_FIELDS, width, min(y + 1, height - 1), x);
    const Writer out = pixel(bands, BANDS_FIELDS, width, y, x), own = pixel(state, count * FIELDS, width, y, x);
    for (int side = 0; side < BAND_FIELDS; ++side) {
        out[OWN_BAND + side] = here[side];
        out[EDGE_BAND + side] = fminf(here[side], fminf(right[side], below[side]));
    }
    const int first = here[BELOW], end = count - int(here[ABOVE]);
    for (int i = 0; i < count; ++i) {
        const Writer cell = own.from(i * FIELDS);
        if (i < first || i >= end - 1) cell[W] = i < first;
        if (i < first || i >= end) cell[V] = cell[V_BAR] = i < first;
    }
}
