// CUDA kernels of the data term on phasors. `phasor_term.py` describes them.
#include "../../_compute/planes.cuh"
#include "_layout.py"

constexpr float TINY = 1e-20f, TURN = 6.2831853f;

struct Phasor {
    float real, imag;
};

// To 1e-5, from series for half the angle.
INLINE Phasor turned(float turns) {
    const float half = (turns - truncf(turns + (turns < 0 ? -0.5f : 0.5f))) * (TURN / 2), s = half * half;
    const float sin = half * (1 + s * (-1.f / 6 + s * (1.f / 120 + s * (-1.f / 5040 + s * (1.f / 362880)))));
    const float cos =
        1 + s * (-1.f / 2 + s * (1.f / 24 + s * (-1.f / 720 + s * (1.f / 40320 + s * (-1.f / 3628800)))));
    return {1 - 2 * sin * sin, 2 * sin * cos};
}

// The angle from -1/2 to 1/2, to 1e-5, from the arctangent's series about an eighth of a half turn.
INLINE float turns_of(Phasor p) {
    const float low = fminf(fabsf(p.real), fabsf(p.imag)), high = fmaxf(fabsf(p.real), fabsf(p.imag));
    const float z = (low - 0.41421356f * high) / (high + 0.41421356f * low + TINY), s = z * z;
    float turns = 1.f / 16 + z * (1 + s * (-1.f / 3 + s * (1.f / 5 + s * (-1.f / 7 + s * (1.f / 9))))) / TURN;
    if (fabsf(p.imag) > fabsf(p.real)) turns = 0.25f - turns;
    if (p.real < 0) turns = 0.5f - turns;
    return p.imag < 0 ? -turns : turns;
}

// Re sum of gain z exp(-i k depth), and its derivative.
struct Overlap {
    float value, slope;
};

// One pixel's phasors.
struct Wave {
    Reader fields;
    int count;

    INLINE Wave(const float* waves, int count, int width, int y, int x)
        : fields(pixel(waves, WAVE_PARTS + 2 * count, width, y, x)), count(count) {}

    INLINE float variance() const { return fields[WAVE_VARIANCE]; }
    INLINE Phasor phasor(int f) const { return {fields[WAVE_PARTS + 2 * f], fields[WAVE_PARTS + 2 * f + 1]}; }

    INLINE float power() const {
        float total = 0;
        for (int part = WAVE_PARTS; part < WAVE_PARTS + 2 * count; ++part) total += fields[part] * fields[part];
        return total;
    }

    // Squared.
    INLINE float distance(Reader other) const {
        float total = 0;
        for (int part = WAVE_PARTS; part < WAVE_PARTS + 2 * count; ++part) {
            const float step = other[part] - fields[part];
            total += step * step;
        }
        return total;
    }

    INLINE Overlap overlap(const float* tones, float depth) const {
        float value = 0, slope = 0;
        for (int f = 0; f < count; ++f) {
            const float rate = tones[f * TONE_FIELDS + TONE_RATE], gain = tones[f * TONE_FIELDS + TONE_GAIN];
            const Phasor model = turned(rate * depth), z = phasor(f);
            value += gain * (z.real * model.real + z.imag * model.imag);
            slope += gain * (z.imag * model.real - z.real * model.imag) * rate;
        }
        return {value, slope * TURN};
    }
};

// The way to one of 3x3 neighbours. One that lies outside the image is replaced by the pixel itself.
struct Tap {
    int dy, dx;
    float inside;

    INLINE Tap(int tap, int y, int x, int height, int width, int stride)
        : dy((tap / 3 - 1) * stride), dx((tap % 3 - 1) * stride), inside(1) {
        if (y + dy < 0 || y + dy >= height || x + dx < 0 || x + dx >= width) inside = dy = dx = 0;
    }

    INLINE Reader of(Reader own) const { return own.moved(dy, dx); }
};

KERNEL pool(int height, int width, int count, int stride, float noise_slack, float signal_slack, Input waves,
            Output pooled) {
    GRID_POINT(y, x);
    const Wave here(waves, count, width, y, x);
    const Writer out = pixel(pooled, WAVE_PARTS + 2 * count, width, y, x);
    const float own = here.variance(), slack = noise_slack * own + signal_slack * here.power() + TINY;
    float weights[9], total = TINY, spread = 0;
#pragma unroll
    for (int i = 0; i < 9; ++i) {
        const Tap tap(i, y, x, height, width, stride);
        const Reader there = tap.of(here.fields);
        const float variance = there[WAVE_VARIANCE];
        const float like = fmaxf(1 - here.distance(there) / (slack + noise_slack * variance), 0.0f);
        weights[i] = tap.inside * like * like * own / (variance + own);
        total += weights[i];
        spread += weights[i] * weights[i] * variance;
    }
    const float share = 1 / total;
    out[WAVE_VARIANCE] = spread * share * share;
    for (int part = WAVE_PARTS; part < WAVE_PARTS + 2 * count; ++part) {
        float mean = 0;
#pragma unroll
        for (int i = 0; i < 9; ++i) mean += weights[i] * Tap(i, y, x, height, width, stride).of(here.fields)[part];
        out[part] = mean * share;
    }
}

KERNEL choose(int height, int width, Input tones, int count, float norm, float steepness, int finest, float near,
              float far, float period, int stride, float jump_cost, float edge_discount, float edge_contrast, Input waves,
              Input variances, Input guide, Output depth) {
    GRID_POINT(y, x);
    const Wave here(waves, count, width, y, x);
    const float rate = tones[finest * TONE_FIELDS + TONE_RATE], power = here.power();
    const float precision = 1 / (pixel(variances, 1, width, y, x)[0] + TINY);
    float votes[9], depths[9];
#pragma unroll
    for (int i = 0; i < 9; ++i) {
        const Tap tap(i, y, x, height, width, stride);
        const float slack = edge_contrast * (power + 2 * count * here.variance()) + TINY;
        const float like = fmaxf(1 - here.distance(tap.of(here.fields)) / slack, 0.0f);
        votes[i] = jump_cost * tap.inside * (edge_discount + (1 - edge_discount) * like);
        depths[i] = tap.of(pixel(guide, 1, width, y, x))[0];
    }
    const float turns = turns_of(here.phasor(finest)), curvature = steepness * sqrtf(power / norm) + TINY;
    float least = HUGE, best = near;
    for (int wrap = int(near * rate + 0.25f); wrap <= int(far * rate + 0.75f); ++wrap) {
        const float start = (turns + wrap) / rate;
        const Overlap there = here.overlap(tones, start);
        const float free = start + there.slope / curvature, candidate = clip(free, near, far);
        const float step = candidate - start;
        const float overlap = fmaxf(there.value + step * (there.slope - 0.5f * curvature * step), 0.0f);
        float cost = (power - overlap * overlap / norm) * precision;
#pragma unroll
        for (int i = 0; i < 9; ++i) cost += votes[i] * fminf(fabsf(candidate - depths[i]) * rate, 1.0f);
        if (cost < least) {
            least = cost;
            best = free;
        }
    }
    // The two ends of a whole period are one phase, which only the pixel's own noise can blur.
    const bool before = (near - best) * sqrtf(steepness * power / norm) > OUTSIDE_SIGMAS * sqrtf(here.variance());
    pixel(depth, 1, width, y, x)[0] = clip(before && best + period <= far ? best + period : best, near, far);
}

KERNEL begin(int height, int width, Input tones, int count, float norm, float steepness, float near, float far,
             float sigmas, int stride, Input waves, Input pooled, Input depth, Output surface) {
    GRID_POINT(y, x);
    const Wave here(waves, count, width, y, x);
    const Reader own = pixel(depth, 1, width, y, x);
    const Writer out = pixel(surface, SURFACE_FIELDS, width, y, x);
    const float rough = own[0];
    for (int axis = 0; axis < 2; ++axis) {
        const float before = rough - Tap(axis ? 1 : 3, y, x, height, width, stride).of(own)[0];
        const float after = Tap(axis ? 7 : 5, y, x, height, width, stride).of(own)[0] - rough;
        out[SLOPE_X + axis] = (fmaxf(fminf(before, after), 0.0f) + fminf(fmaxf(before, after), 0.0f)) / stride;
    }
    const float amplitude = sqrtf(here.power() / norm), pull = here.overlap(tones, rough).slope;
    const float slack = sigmas * sqrtf(steepness * here.variance());
    out[DEPTH] = clip(rough + (pull - clip(pull, -slack, slack)) / (steepness * amplitude + TINY), near, far);
    const float light = (Wave(pooled, count, width, y, x).power() + 0.1f * fminf(here.variance(), 1.0f)) / norm;
    out[BRIGHTNESS] = clip(0.5f * logf(light + TINY), -MAX_BRIGHTNESS, MAX_BRIGHTNESS);
}

KERNEL fit_phasors(int height, int width, Input tones, int count, float norm, float steepness, float gain_spread,
                   Input waves, Input scales, Input surface, Output fit, Output model) {
    GRID_POINT(y, x);
    const Wave here(waves, count, width, y, x);
    const Reader point = pixel(surface, SURFACE_FIELDS, width, y, x);
    const float depth = point[DEPTH], prior = expf(point[BRIGHTNESS]);
    const float variance = here.variance() + TINY, scale = pixel(scales, 1, width, y, x)[0];
    const Overlap overlap = here.overlap(tones, depth);
    const float own = fmaxf(overlap.value, 0.0f) / norm;
    // The power less the explained part would cancel to rounding in a bright pixel.
    float misfit = 0;
    for (int f = 0; f < count; ++f) {
        const Phasor unit = turned(tones[f * TONE_FIELDS + TONE_RATE] * depth), z = here.phasor(f);
        const float length = own * tones[f * TONE_FIELDS + TONE_GAIN];
        const float real = z.real - length * unit.real, imag = z.imag - length * unit.imag;
        misfit += (real * real + imag * imag) / variance;
    }
    const float leeway = gain_spread * gain_spread * prior * prior * norm;
    const float amplitude = prior + (own - prior) * leeway / (leeway + variance);
    const float total = misfit + norm * (own - prior) * (own - prior) / (leeway + variance);
    const float weight = 2 * amplitude * scale / (variance * (scale + total));
    const Writer out = pixel(fit, FIT_WEIGHT, width, y, x), quadratic = pixel(model, MODEL_FIELDS, width, y, x);
    out[FIT_ENERGY] = scale * logf(1 + total / scale);
    out[FIT_MISFIT] = misfit;
    out[FIT_AMPLITUDE] = own;
    quadratic[DEPTH_CURVATURE] = weight * amplitude * steepness;
    quadratic[DEPTH_PULL] = weight * overlap.slope;
}
