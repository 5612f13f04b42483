// What every kernel shares. The same text compiles with NVRTC, which has no standard
// headers, and with a host C++ compiler.
//
// A kernel is a function marked KERNEL of a Node or a Run of the grid, or of an Item or Items of
// a list. Its signature, with the members of any struct in it, is read from this text (gpugfm/backends/catalog.py).
// Lists are stored with the item last, so that neighbouring threads read neighbouring addresses.
// Throughout, `d2` is a second difference or derivative.

#ifdef __CUDACC__
#define INLINE __device__ __forceinline__
#define UNROLL _Pragma("unroll")
#define NOINLINE __device__ __noinline__
#define COLD INLINE  // a call would copy the launch's parameters to the stack
#define NO_UNROLL _Pragma("unroll 1")
#define PREFETCH(address) void(address)
#else
#define INLINE static inline __attribute__((always_inline))
#define UNROLL _Pragma("GCC unroll 32")
#define NOINLINE static __attribute__((noinline))
#define COLD static __attribute__((noinline))  // out of the hot loop's way
#define NO_UNROLL _Pragma("GCC unroll 1")
#define PREFETCH(address) __builtin_prefetch(address)
#endif
#define KERNEL INLINE void
#define ORDERED  // an item needs the results of those before it
#define BRANCHY  // on a CPU, the compiler's own vectorising would only slow this kernel
#define PURE     // it never reads what it writes, so a CPU may repeat nodes to fill its last vector
#define AXES(a) UNROLL for (int a = 0; a < D; ++a)

typedef long long Index;
typedef unsigned char Byte;

// One rank's nodes with their halo. Positions are in cells from the corner of its array.
struct Block {
  Index size, stride[3];
  double spacing[3], lower[3];
  int begin[3], end[3];  // the nodes that a launch covers
  int low[3], high[3];   // the first and last node that holds data: a wall or the halo's edge
  int first[3];          // global index of position 0
  int period[3];         // cells after which a position wraps within this block, or 0
  int axisymmetric;      // whether the first of two axes is the radius of a body of revolution
};

template <int D> struct Node { int i[D]; Index at; };
template <int D> struct Run { Node<D> first; int count; };  // along the last axis: one node on a GPU
struct Item { Index at, count; };

// Bits of a node's kind. It is an int, since bytes would make vector loops four times as long.
constexpr int OUTSIDE = 1;  // phi > 0
constexpr int CUT = 2;      // a neighbour lies on the other side
constexpr int NEAR = 4;     // close enough to the interface to carry a ghost value
constexpr int BAND = 8;     // in the level set's band

// The arms of the `cuts` cut nodes: theta[arm * cuts + row[node]] is the share of an arm on the node's own side.
struct CutArms { const int* kind; const int* row; const double* theta; Index cuts; };
struct ByPhase { double inside; double outside; };

template <typename T> INLINE T min_of(T a, T b) { return a < b ? a : b; }
template <typename T> INLINE T max_of(T a, T b) { return a > b ? a : b; }
// NaN goes to `low`, so a clamped position is always a safe index.
template <typename T> INLINE T clamp(T x, T low, T high) { return min_of(max_of(x, low), high); }
template <typename T> INLINE T minmod(T a, T b) { return max_of(min_of(a, b), min_of(max_of(a, b), T{})); }

// N doubles side by side: one vector register on a CPU, where six are padded to eight.
#ifdef __CUDACC__
template <int N> constexpr int LANES = N;
template <int N> struct Row {
  double lane[N];
  __device__ __forceinline__ double& operator[](int k) { return lane[k]; }
  __device__ __forceinline__ double operator[](int k) const { return lane[k]; }
};
#define LANEWISE(op, Left, left)                                              \
  template <int N> INLINE Row<N> operator op(const Left& a, const Row<N>& c) { \
    Row<N> r;                                                                 \
    UNROLL for (int k = 0; k < N; ++k) r[k] = left op c[k];                   \
    return r;                                                                 \
  }
LANEWISE(+, Row<N>, a[k]) LANEWISE(*, Row<N>, a[k]) LANEWISE(*, double, a) LANEWISE(-, double, a)
#else
template <int N> constexpr int LANES = N <= 2 ? 2 : N <= 4 ? 4 : 8;
template <int N> struct Vector { typedef double type __attribute__((vector_size(8 * LANES<N>))); };
template <int N> using Row = typename Vector<N>::type;
#endif

template <int N> INLINE Row<N> load_row(const double* from) {
  Row<N> row;
#ifdef __CUDACC__
  UNROLL for (int k = 0; k < N; ++k) row[k] = from[k];
#else
  __builtin_memcpy(&row, from, sizeof row);
#endif
  return row;
}

template <int D> INLINE Node<D> node_at(const Block& b, Index at) {
  Node<D> node;
  node.at = at;
  UNROLL for (int a = 0; a < D - 1; ++a) {
    node.i[a] = b.size >> 32 ? int(at / b.stride[a]) : int(unsigned(at) / unsigned(b.stride[a]));
    at -= node.i[a] * b.stride[a];
  }
  node.i[D - 1] = int(at);
  return node;
}

// The last stride is 1. Saying so lets the compiler use vector loads.
template <int D> INLINE Index stride(const Block& b, int a) { return a == D - 1 ? 1 : b.stride[a]; }

INLINE bool exists(const Block& b, int a, int i) { return i >= b.low[a] && i <= b.high[a]; }

// The length of the ring at a position along the first axis, by which a volume or an area is multiplied; or 1.
template <int D> INLINE double girth(const Block& b, double x) {
  const double ring = b.axisymmetric;  // as arithmetic, since a choice keeps the stencils' loops scalar
  return D == 3 ? 1 : ring * 6.283185307179586 * (b.lower[0] + (x + b.first[0]) * b.spacing[0]) + (1 - ring);
}
template <int D> INLINE bool has_axis(const Block& b) { return D == 2 && b.axisymmetric && girth<D>(b, b.low[0]) == 0; }
// Its mean over a node's cell, which a wall halves.
template <int D> INLINE double mean_girth(const Block& b, int i) {
  return girth<D>(b, i + 0.25 * ((i == b.low[0]) - (i == b.high[0])));
}
// The same for the face that joins a node to the next along axis a.
template <int D> INLINE double face_girth(const Block& b, int a, int i) {
  return a == 0 ? girth<D>(b, i + 0.5) : mean_girth<D>(b, i);
}

// Arm 2a leaves a node downwards along axis a, and arm 2a + 1 upwards.
INLINE int direction(int arm) { return 2 * (arm & 1) - 1; }

template <int D> INLINE bool arm_is_cut(const Block& b, const Node<D>& node, int arm, const int* kind) {
  const int a = arm / 2, way = direction(arm);
  return exists(b, a, node.i[a] + way) && ((kind[node.at + way * b.stride[a]] ^ kind[node.at]) & OUTSIDE);
}

// Offset number `code` of the cube of nodes within `reach`, the last axis fastest.
template <int D> INLINE bool cube_offset(const Block& b, const Node<D>& node, int reach, int code,
                                         int* offset, Index& at) {
  bool inside = true;
  at = node.at;
  UNROLL for (int a = D - 1; a >= 0; --a) {
    offset[a] = code % (2 * reach + 1) - reach;
    code /= 2 * reach + 1;
    inside = inside && exists(b, a, node.i[a] + offset[a]);
    at += offset[a] * b.stride[a];
  }
  return inside;
}

template <int BASE, int EXPONENT> constexpr int POWER = BASE * POWER<BASE, EXPONENT - 1>;
template <int BASE> constexpr int POWER<BASE, 0> = 1;

// The key of a node packs the way to its nearest cut node: the squared distance in cells
// above bit 15, and below it five bits of offset per axis.
constexpr int BAND_REACH = 9, KEY_SHIFT = 15, KEY_FAR = 1 << 28;
INLINE int key_offset(int key, int a) { return (key >> 5 * a & 31) - 16; }
