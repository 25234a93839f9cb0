// One sensor pixel's data and misfit, for the data term and the block moves.
#include "../../_compute/planes.cuh"
#include "_layout.py"

constexpr float TINY = 1e-20f;

// One channel of rho(depth), and of its derivative.
struct Response {
    float value, slope;
};

// `offset` is in turns.
INLINE Response lookup(const float* table, int channel, float depth, float offset) {
    const float* row = table + channel * TABLE_STRIDE;
    const float rate = row[0], turns = fmaxf(rate * depth + offset, 0.0f);
    const float position = clip((turns - truncf(turns)) * TABLE_SIZE, 0, TABLE_SIZE);
    const int step = position;
    const float left = row[step + 1], rise = row[step + 2] - left;
    return {left + (position - step) * rise, rise * rate * TABLE_SIZE};
}

// The best change of amplitude, and the misfit that remains.
struct Fit {
    float change, misfit;
};

// |r|^2, <r, m> and |m|^2, for a model m and its residual r at the prior amplitude.
struct Moments {
    float squares = 0, overlap = 0, norm = 0;

    INLINE void add(float value, float prior, float model) {
        const float residual = value - prior * model;
        squares += residual * residual;
        overlap += residual * model;
        norm += model * model;
    }
};

struct Observation {
    Reader fields;
    const float* table;
    int channels;
    float prior, prior_weight;

    INLINE Observation(const float* observed, const float* table, int channels, int width, int y, int x)
        : fields(pixel(observed, CHANNELS + CHANNEL_FIELDS * channels, width, y, x)),
          table(table),
          channels(channels),
          prior(fields[AMPLITUDE]),
          prior_weight(fields[PRIOR_WEIGHT]) {}

    // The VALUE, WEIGHT and OFFSET of one channel.
    INLINE Reader channel(int index) const { return fields.from(CHANNELS + CHANNEL_FIELDS * index); }

    // Weighted.
    INLINE Response response(int index, float depth) const {
        const Response rho = lookup(table, index, depth, channel(index)[OFFSET]);
        return {channel(index)[WEIGHT] * rho.value, channel(index)[WEIGHT] * rho.slope};
    }

    INLINE float stiffness(Moments sums) const { return sums.norm + prior_weight + TINY; }

    // The change d >= -prior that minimizes |r - d m|^2 + prior_weight d^2.
    INLINE Fit best_amplitude(Moments sums) const {
        const float change = fmaxf(sums.overlap / stiffness(sums), -prior);
        return {change, fmaxf(sums.squares - change * (2 * sums.overlap - change * stiffness(sums)), 0.0f)};
    }

    INLINE float robust(float misfit) const {
        const float scale = fields[ROBUST_SCALE];
        return scale * logf(1 + misfit / scale);
    }
};
