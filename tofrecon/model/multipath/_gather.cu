// The CUDA kernel that gathers light from patch to patch. `_light.py` states the sums.
// All threads of a warp read the same sender, so each of its numbers is one broadcast load.
#include "../../_compute/planes.cuh"
#include "_layout.py"

constexpr float TINY = 1e-12f, PI = 3.14159265f;

struct Vector {
    float x, y, z;
};

INLINE float dot(Vector a, Vector b) { return a.x * b.x + a.y * b.y + a.z * b.z; }

// The cosine (x) and sine (y) of 2 pi turns >= 0, to 1e-3: those of half the angle, doubled.
INLINE Vector turn(float turns) {
    const float half = PI * (turns - truncf(turns + 0.5f)), square = half * half;
    const float sine = half * (0.999697f + square * (0.00751438f * square - 0.165673f));
    const float cosine = 0.999993f + square * (square * (0.0414877f - 0.00127121f * square) - 0.499912f);
    return {1 - 2 * sine * sine, 2 * sine * cosine, 0};
}

// Pi times the coat's BRDF, from the cosines of both directions to the normal, and to each other.
INLINE float lobe(float arriving, float leaving, float between) {
    const float spread = ROUGHNESS * ROUGHNESS, opening = fmaxf(2 + 2 * between, 1e-4f);
    const float peak = (arriving + leaving) * (arriving + leaving) / opening * (spread - 1) + 1;
    const float grazing = 1 - 0.5f * sqrtf(opening), squared = grazing * grazing;
    const float fresnel = NORMAL_REFLECTANCE + (1 - NORMAL_REFLECTANCE) * grazing * squared * squared;
    const float shadow = 0.5f * ROUGHNESS;
    const float masking = (arriving * (1 - shadow) + shadow) * (leaving * (1 - shadow) + shadow);
    return 0.25f * spread * fresnel / (fmaxf(peak * peak, spread * spread) * masking);
}

// A sender has `side`^2 parts, or none if that is 1. `nearness` is an unpadded image of 1 / Z, and `rates`
// are each frequency's turns per metre of path.
KERNEL gather_light(int height, int width, Input receivers, Input senders, int count, int side,
                    Input nearness, int rows, int columns, Input rates, int frequencies, Output gathered) {
    GRID_POINT(y, x);
    const Reader own = pixel(receivers, RECEIVER_FIELDS, width, y, x);
    const Writer out = pixel(gathered, SUMS + SUM_FIELDS * frequencies, width, y, x);
    const Vector point{own[POINT], own[POINT + 1], own[POINT + 2]};
    const Vector normal{own[NORMAL], own[NORMAL + 1], own[NORMAL + 2]};
    const float row = own[ROW], column = own[COLUMN];
    const float own_nearness = 1 / fmaxf(point.z, TINY), to_unit = -1 / sqrtf(dot(point, point) + TINY);
    const Vector view{point.x * to_unit, point.y * to_unit, point.z * to_unit};
    const float leaving = fmaxf(dot(view, normal), 0.0f);
    const int parts = side > 1 ? side * side : 0, size = LIGHT + 2 * frequencies;
    for (int index = 0, part = 0, last = 0; index < count; part < last ? ++part : (++index, part = 0)) {
        const float* whole = senders + index * (1 + parts) * size;
        if (part == 0) {
            last = fmaxf(fabsf(whole[ROW] - row), fabsf(whole[COLUMN] - column)) < NEAR * side ? parts : 0;
            if (last) continue;
        }
        const float* sender = whole + part * size;
        const Vector line{sender[POINT] - point.x, sender[POINT + 1] - point.y, sender[POINT + 2] - point.z};
        const float ahead = dot(line, normal);
        const float back = -dot(line, {sender[NORMAL], sender[NORMAL + 1], sender[NORMAL + 2]});
        const float square = dot(line, line) + TINY, area = sender[AREA];
        // Patches of one plane exchange nothing, and noise in their normals should not cost time.
        if (!(area > 0 && ahead > 0 && ahead * back > 0.002f * square)) continue;
        bool blocked = false;
        for (int tap = 0; tap < TAPS; ++tap) {
            const float share = (tap + 1.0f) / (TAPS + 1);
            const int tap_row = clip(row + share * (sender[ROW] - row), 0, rows - 1) + 0.5f;
            const int tap_column = clip(column + share * (sender[COLUMN] - column), 0, columns - 1) + 0.5f;
            const float seen = nearness[tap_row * columns + tap_column];
            const float path = own_nearness + share * (1 / sender[POINT + 2] - own_nearness);
            blocked |= seen > BLOCKED_FROM * path && seen < BLOCKED_TO * path;
        }
        if (blocked) continue;
        const float form = area * ahead * back / (square * (PI * square + area)), length = sqrtf(square);
        const float gloss = form * lobe(ahead / length, leaving, dot(line, view) / length);
        out[COVERED] += form;
        for (int frequency = 0; frequency < frequencies; ++frequency) {
            const Vector delay = turn(rates[frequency] * length);
            const float real = sender[LIGHT + 2 * frequency], imaginary = sender[LIGHT + 2 * frequency + 1];
            const float turned_real = real * delay.x - imaginary * delay.y;
            const float turned_imaginary = real * delay.y + imaginary * delay.x;
            const Writer sums = out.from(SUMS + SUM_FIELDS * frequency);
            sums[MATTE] += form * turned_real;
            sums[MATTE + 1] += form * turned_imaginary;
            sums[GLOSSY] += gloss * turned_real;
            sums[GLOSSY + 1] += gloss * turned_imaginary;
        }
    }
}
