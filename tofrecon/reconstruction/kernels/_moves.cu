// The CUDA kernel of the block moves. See `moves.py`.
//
// A thread serves one block, and tries a batch of patterns at a time with their sums in registers. Within a
// pair of candidates an edge has only four states and a pixel's model two, so these are computed anew for
// each batch and then selected. Storing the models instead would take tens of kilobytes a thread.
#include "_candidates.cuh"

constexpr int MAX_PIXELS = MAX_FACTOR * MAX_FACTOR;

#define EACH_PATTERN(k) _Pragma("unroll") for (int k = 0; k < LANES; ++k)

// For each pixel and candidate: the energy of its edges out of the block, and the least energy seen with it.
struct Options {
    float outer[MAX_PIXELS][MAX_CANDIDATES], least[MAX_PIXELS][MAX_CANDIDATES];
};

// Bit k of `takes_b[j]` says whether pattern k gives pixel j the candidate b rather than a.
struct Batch {
    int a, b;
    unsigned short takes_b[MAX_PIXELS];
};

INLINE float pick(unsigned takes_b, int k, float with_a, float with_b) {
    return takes_b >> k & 1 ? with_b : with_a;
}

INLINE float outer_energy(const Block& block, int row, int column, Point own) {
    float energy = 0;
    for (int e = 0; e < EDGES; ++e) {
        const Edge edge(e);
        if (const int r = row + edge.dy, c = column + edge.dx; !block.holds(r, c)) {
            energy += block.term(row, column, edge).energy(own, block.present(r, c));
        }
        if (const int r = row - edge.dy, c = column - edge.dx; !block.holds(r, c)) {
            energy += block.term(r, c, edge).energy(block.present(r, c), own);
        }
    }
    return energy;
}

// Under a blurred K: `demand` at the block, and the shares of its curvature for a total and for a pixel alone.
struct Blur {
    Reader demand;
    float joint, alone;

    INLINE float curvature(int row, int column) const { return demand.moved(row, column)[LIGHT_CURVATURE]; }
};

INLINE float light_change(const Observation& data, int channel, Point from, Point to) {
    return expf(to.brightness) * lookup(data.table, channel, to.depth, 0).value -
           expf(from.brightness) * lookup(data.table, channel, from.depth, 0).value;
}

// What a pixel's change of light costs alone.
INLINE float lone_energy(const Observation& data, const Blur& blur, int row, int column, Point from, Point to) {
    float energy = 0;
    for (int c = 0; c < data.channels; ++c) {
        const float change = light_change(data, c, from, to);
        const float pull = blur.demand.moved(row, column)[LIGHT_PULLS + c];
        energy += change * (change * blur.alone * blur.curvature(row, column) - pull);
    }
    return energy;
}

INLINE void set_data_energy(float (&energy)[LANES], const Batch& batch, const Candidates& candidates,
                            const Block& block, const Observation& data, const Blur& blur) {
    const float share = 1.0f / (block.factor * block.factor);
    Moments sums[LANES];
    for (int c = 0; c < data.channels; ++c) {
        float model[LANES] = {};
        for (int row = 0, j = 0; row < block.factor; ++row) {
            for (int column = 0; column < block.factor; ++column, ++j) {
                const auto model_of = [&](int index) {
                    const Point point = candidates.at(index, block, row, column);
                    if (blur.joint > 0) {
                        return light_change(data, c, block.present(row, column), point) *
                               sqrtf(blur.joint * blur.curvature(row, column));
                    }
                    return expf(point.brightness) * share * data.response(c, point.depth).value;
                };
                const float with_a = model_of(batch.a), with_b = model_of(batch.b);
                EACH_PATTERN(k) model[k] += pick(batch.takes_b[j], k, with_a, with_b);
            }
        }
        const float value = data.channel(c)[VALUE];
        EACH_PATTERN(k) sums[k].add(value, data.prior, model[k]);
    }
    EACH_PATTERN(k)
        energy[k] = blur.joint > 0 ? sums[k].norm : data.robust(data.best_amplitude(sums[k]).misfit);
}

INLINE void add_prior_energy(float (&energy)[LANES], const Batch& batch, const Candidates& candidates,
                             const Block& block, const Options& options) {
    for (int row = 0, j = 0; row < block.factor; ++row) {
        for (int column = 0; column < block.factor; ++column, ++j) {
            const unsigned here = batch.takes_b[j];
            EACH_PATTERN(k) energy[k] += pick(here, k, options.outer[j][batch.a], options.outer[j][batch.b]);
            const Point here_a = candidates.at(batch.a, block, row, column);
            const Point here_b = candidates.at(batch.b, block, row, column);
#pragma unroll 1
            for (int e = 0; e < EDGES; ++e) {
                const Edge edge(e);
                const int r = row + edge.dy, c = column + edge.dx;
                if (!block.holds(r, c)) continue;
                const EdgeTerm term = block.term(row, column, edge);
                const Point there_a = candidates.at(batch.a, block, r, c);
                const Point there_b = candidates.at(batch.b, block, r, c);
                const float aa = term.energy(here_a, there_a), ab = term.energy(here_a, there_b);
                const float ba = term.energy(here_b, there_a), bb = term.energy(here_b, there_b);
                const unsigned there = batch.takes_b[r * block.factor + c];
                EACH_PATTERN(k) energy[k] += pick(here, k, pick(there, k, aa, ab), pick(there, k, ba, bb));
            }
        }
    }
}

// The pair and the pattern of least energy. `pattern` points at its first pixel's entry in `chosen`.
struct Move {
    float energy;
    int a, b;
    const float* pattern;
};

INLINE Move best_move(Options& options, const Candidates& candidates, const Block& block,
                      const Observation& data, const Blur& blur, const float* chosen, int batches) {
    const int size = block.factor * block.factor;
    Move best = {HUGE, 0, 0, chosen};
    Batch batch;
    for (batch.b = 1; batch.b < candidates.count; ++batch.b) {
        for (batch.a = 0; batch.a < (size > 1 ? batch.b : 1); ++batch.a) {
            for (int index = 0; index < batches; ++index) {
                const float* patterns = chosen + index * size * LANES;
                for (int j = 0; j < size; ++j) {
                    unsigned bits = 0;
                    EACH_PATTERN(k) bits |= unsigned(patterns[j * LANES + k] > 0) << k;
                    batch.takes_b[j] = bits;
                }
                float energy[LANES];
                set_data_energy(energy, batch, candidates, block, data, blur);
                add_prior_energy(energy, batch, candidates, block, options);
                EACH_PATTERN(k)
                    if (energy[k] < best.energy) best = {energy[k], batch.a, batch.b, patterns + k};
                for (int j = 0; j < size; ++j) {
                    float &with_a = options.least[j][batch.a], &with_b = options.least[j][batch.b];
                    float least_a = with_a, least_b = with_b;
                    EACH_PATTERN(k) {
                        least_a = fminf(least_a, pick(batch.takes_b[j], k, energy[k], HUGE));
                        least_b = fminf(least_b, pick(batch.takes_b[j], k, HUGE, energy[k]));
                    }
                    with_a = least_a, with_b = least_b;
                }
            }
        }
    }
    return best;
}

// Give every second block of every second row its best assignment.
// Under a blurred K, `joint` is positive and `fit` holds the planes `demand`.
KERNEL move_blocks(int height, int width, int first_row, int first_column, int shift, int rows, int columns,
                   int factor, Input observed, Input table, int channels, Input sharpness, float strength,
                   float stiffness, float shading, float near, float far, float distinctness,
                   float poor_share, int search_steps, const int* __restrict__ sources, int source_count,
                   Input chosen, int batches, float joint, float alone, Input fit, Input before,
                   Output surface, Output margin) {
    GRID_POINT(y, x);
    const int block_row = first_row + 2 * y, block_column = first_column + 2 * x;
    const int top = factor * block_row + shift, left = factor * block_column + shift;
    const int fine_width = factor * columns;
    const Block block = {pixel(surface, SURFACE_FIELDS, fine_width, top, left),
                         pixel(sharpness, 1, fine_width, top, left),
                         {strength, stiffness, shading},
                         factor,
                         top,
                         left,
                         factor * rows,
                         fine_width,
                         near,
                         far};
    const Observation data(observed, table, channels, columns, block_row, block_column);
    const Reader own_fit = joint > 0 ? pixel(fit, LIGHT_PULLS + channels, fine_width, top, left)
                                     : pixel(fit, FIT_MODELS + channels, columns, block_row, block_column);
    const Blur blur = {own_fit, joint, alone};
    const bool poor = joint == 0 && own_fit[FIT_MISFIT] > poor_share * data.fields[ROBUST_SCALE];
    const float distinct = distinctness / block.sharpness[0];
    if (!poor && unevenness(block) < distinct) return;

    Candidates candidates;
    add_neighbours(candidates, block, pixel(before, SURFACE_FIELDS, fine_width, top, left), sources,
                   source_count, distinct);
    if (poor) {
        const Point corner = block.present(0, 0);
        const float known = candidates.count > 1 ? candidates.planes[1].depth : corner.depth;
        const float hidden = hidden_depth(data, block, known, corner.brightness, search_steps);
        candidates.add({hidden, 0, 0, corner.brightness}, distinct);
    }
    if (!offers_change(candidates, block, distinct)) return;

    Options options;
    for (int j = 0; j < factor * factor; ++j) {
        const int row = j / factor, column = j % factor;
        for (int i = 0; i < candidates.count; ++i) {
            const Point point = candidates.at(i, block, row, column);
            options.outer[j][i] = outer_energy(block, row, column, point);
            if (joint > 0) {
                options.outer[j][i] += lone_energy(data, blur, row, column, block.present(row, column), point);
            }
            options.least[j][i] = HUGE;
        }
    }
    const Move move = best_move(options, candidates, block, data, blur, chosen, batches);

    for (int j = 0; j < factor * factor; ++j) {
        const int row = j / factor, column = j % factor;
        const Point winner = candidates.at(move.pattern[j * LANES] > 0 ? move.b : move.a, block, row, column);
        float rival = HUGE;
        for (int i = 0; i < candidates.count; ++i) {
            const bool apart = fabsf(candidates.at(i, block, row, column).depth - winner.depth) > distinct;
            if (apart) rival = fminf(options.least[j][i], rival);
        }
        pixel(margin, 1, fine_width, top + row, left + column)[0] = rival - move.energy;
        const Writer own = block.surface.moved(row, column);
        own[DEPTH] = winner.depth;
        own[SLOPE_X] = winner.slope_x;
        own[SLOPE_Y] = winner.slope_y;
        own[BRIGHTNESS] = winner.brightness;
    }
}
