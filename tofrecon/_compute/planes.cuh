// What all CUDA kernels share: the launch geometry, and the padded image layout of `planes.py`.
//
// A thread serves one grid point, and a warp 32 neighbours in a row, so each access to a plane is coalesced.
// No thread writes the padding. Sources stay ASCII, because CuPy saves them in the locale's encoding.
#include "cuda_source.py"
#include "planes.py"

// Asking for only two resident blocks keeps the compiler from spilling registers to fit in more.
#define KERNEL extern "C" __global__ void __launch_bounds__(BLOCK_WIDTH* BLOCK_HEIGHT, 2)
#define INLINE __device__ __forceinline__

// Declares this thread's y and x, and ends the threads that lie beyond the grid.
#define GRID_POINT(y, x)                                                            \
    const int y = (blockIdx.z * gridDim.y + blockIdx.y) * blockDim.y + threadIdx.y; \
    const int x = blockIdx.x * blockDim.x + threadIdx.x;                            \
    if (y >= height || x >= width) return

// The arrays of one launch never overlap.
using Input = const float* __restrict__;
using Output = float* __restrict__;

// One pixel of a stack of planes, indexed by plane.
template <class T>
struct Pixel {
    T* first;
    int pitch, row;

    INLINE T& operator[](int plane) const { return first[plane * pitch]; }
    // The same pixel, with planes counted from `plane`.
    INLINE Pixel from(int plane) const { return {first + plane * pitch, pitch, row}; }
    INLINE Pixel moved(int dy, int dx) const { return {first + (long long)dy * row + dx, pitch, row}; }
    // A Writer also serves as a Reader.
    template <class Other>
    INLINE operator Pixel<const Other>() const {
        return {first, pitch, row};
    }
};
using Reader = Pixel<const float>;
using Writer = Pixel<float>;

// Pixel (y, x) of `count` planes. A stack may hold more than 2^31 floats, but a row of it may not.
template <class T>
INLINE Pixel<T> pixel(T* planes, int count, int width, int y, int x) {
    const int pitch = (width / LANES + 1) * LANES;
    return Pixel<T>{planes, pitch, count * pitch}.moved(y + BORDER, x);
}

[[maybe_unused]] constexpr float HUGE = 1e30f;

// `low` for NaN.
INLINE float clip(float value, float low, float high) { return fminf(fmaxf(value, low), high); }

INLINE float length(float x, float y) { return sqrtf(x * x + y * y); }
