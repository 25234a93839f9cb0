// The surfaces that a block may move its pixels to. See `moves.py`.
#include "_data.cuh"
#include "_prior.cuh"

// A block in the fine image. Rows and columns count from its first pixel.
struct Block {
    Writer surface;
    Reader sharpness;
    Prior prior;
    int factor, top, left, height, width;
    float near, far;

    INLINE float middle() const { return 0.5f * (factor - 1); }
    INLINE bool holds(int row, int column) const {
        return 0 <= min(row, column) && max(row, column) < factor;
    }
    INLINE bool in_image(int row, int column) const {
        return 0 <= top + row && top + row < height && 0 <= left + column && left + column < width;
    }
    INLINE Point present(int row, int column) const { return load_point(surface.moved(row, column)); }
    INLINE EdgeTerm term(int row, int column, Edge edge) const {
        return {prior, sharpness.moved(row, column), edge};
    }
};

// Planes, each given by its value at the block's centre. Candidate 0 is the present state instead.
struct Candidates {
    Point planes[MAX_CANDIDATES];
    int count = 1;

    // Unless one at about that depth is there.
    INLINE void add(Point plane, float distinct) {
        for (int i = 1; i < count; ++i) {
            if (fabsf(planes[i].depth - plane.depth) < distinct) return;
        }
        if (count < MAX_CANDIDATES) planes[count++] = plane;
    }

    INLINE Point at(int index, const Block& block, int row, int column) const {
        if (index == 0) return block.present(row, column);
        Point point = planes[index];
        const float across = column - block.middle(), down = row - block.middle();
        point.depth =
            clip(point.depth + point.slope_x * across + point.slope_y * down, block.near, block.far);
        return point;
    }
};

// The range of depths in a block and the ring around it, after taking off the block's slope.
INLINE float unevenness(const Block& block) {
    const float slope_x = block.surface[SLOPE_X], slope_y = block.surface[SLOPE_Y];
    float low = HUGE, high = -HUGE;
    for (int row = -1; row <= block.factor; ++row) {
        for (int column = -1; column <= block.factor; ++column) {
            if (!block.in_image(row, column)) continue;
            const float depth = block.surface.moved(row, column)[DEPTH] - slope_x * column - slope_y * row;
            low = fminf(depth, low);
            high = fmaxf(depth, high);
        }
    }
    return high - low;
}

// The depth that explains a sensor pixel best when mixed, in any share, with the depth `known`.
INLINE float hidden_depth(const Observation& data, const Block& block, float known, float brightness,
                          int steps) {
    const float amplitude = expf(brightness), prior = data.prior;
    const float spacing = (block.far - block.near) / (steps - 1),
                least_share = 1.0f / (block.factor * block.factor);
    float lowest = HUGE, best = block.near;
    for (int step = 0; step < steps; ++step) {
        const float depth = fminf(block.near + spacing * step, block.far);
        // With m the known surface's model, d the other's minus m, and r the residual of m.
        float rr = 0, rm = 0, rd = 0, mm = 0, md = 0, dd = 0;
        for (int c = 0; c < data.channels; ++c) {
            const float m = amplitude * data.response(c, known).value;
            const float d = amplitude * data.response(c, depth).value - m;
            const float r = data.channel(c)[VALUE] - prior * m;
            rr += r * r, rm += r * m, rd += r * d, mm += m * m, md += m * d, dd += d * d;
        }
        const float share = clip(rd / (prior * dd + TINY), least_share, 1);
        const Moments sums = {rr - prior * share * (2 * rd - prior * share * dd),
                              rm + share * (rd - prior * (md + share * dd)),
                              mm + share * (2 * md + share * dd)};
        const float misfit = data.best_amplitude(sums).misfit;
        if (misfit < lowest) lowest = misfit, best = depth;
    }
    return best;
}

INLINE void add_neighbours(Candidates& candidates, const Block& block, Reader before, const int* sources,
                           int source_count, float distinct) {
    for (int source = 0; source < source_count; ++source) {
        const int row = sources[2 * source], column = sources[2 * source + 1];
        if (!block.in_image(row, column)) continue;
        // Beyond the ring lie blocks that move at the same time, so those are read as they were.
        const bool in_ring = min(row, column) >= -1 && max(row, column) <= block.factor;
        Point plane = in_ring ? block.present(row, column) : load_point(before.moved(row, column));
        const float across = block.middle() - column, down = block.middle() - row;
        plane.depth = plane.depth + plane.slope_x * across + plane.slope_y * down;
        candidates.add(plane, distinct);
    }
}

INLINE bool offers_change(const Candidates& candidates, const Block& block, float distinct) {
    for (int row = 0; row < block.factor; ++row) {
        for (int column = 0; column < block.factor; ++column) {
            const float now = block.present(row, column).depth;
            for (int i = 1; i < candidates.count; ++i) {
                if (fabsf(candidates.at(i, block, row, column).depth - now) > distinct) return true;
            }
        }
    }
    return false;
}
