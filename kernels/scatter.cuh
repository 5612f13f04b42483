// The interpolation of interpolation.cuh, for a Packet of points that lie anywhere.

template <int D, int N, int ORDER> struct Scattered {
  Index start[WIDTH];
  Packet w[D][N][ORDER + 1];
};

INLINE Packet whole_part(Packet x) {
#ifdef __CUDACC__
  return int(x);
#else
  return __builtin_convertvector(__builtin_convertvector(x, Lanes<int>::type), Packet);
#endif
}

// The k-th Lagrange polynomial through 0 .. count - 1, with its first ORDER derivatives.
template <int N, int ORDER> INLINE void lagrange_packet(Packet x, int count, int k, Packet* w) {
  Packet value = splat(1), slope = {}, d2 = {};
  int denominator = 1;
  UNROLL for (int m = 0, factors = 0; m < N; ++m) {
    if (m == k || m >= count) continue;
    const Packet factor = x - double(m);
    d2 = factors < 2 ? 2 * slope : d2 * factor + 2 * slope;
    slope = factors < 1 ? value : slope * factor + value;
    value *= factor, denominator *= k - m, ++factors;
  }
  const double scale = k < count ? 1.0 / denominator : 0;
  w[0] = scale * value;
  if constexpr (ORDER > 0) w[1] = scale * slope;
  if constexpr (ORDER > 1) w[2] = scale * d2;
}

// Beside a wall, a stencil of six keeps its first or its last four nodes. All six would reach five cells
// to one side, and so to the kinks of a distance, with weights that amplify them.
template <int ORDER> COLD void narrow(Packet x, Mask first, Mask last, Packet (*w)[ORDER + 1]) {
  Packet four[8][ORDER + 1] = {};
  UNROLL for (int k = 0; k < 4; ++k) lagrange_packet<4, ORDER>(last ? x - 2 : x, 4, k, four[k + 2]);
  UNROLL for (int k = 0; k < 6; ++k)
    UNROLL for (int n = 0; n <= ORDER; ++n) w[k][n] = first ? four[k + 2][n] : last ? four[k][n] : w[k][n];
}

template <int D, int N, int ORDER>
INLINE void scatter_at(const Block& b, const Packet* point, Scattered<D, N, ORDER>& s) {
  Packet flat = {};
  NO_UNROLL for (int a = 0; a < D; ++a) {
    const double low = b.low[a], high = b.high[a];
    const int count = b.high[a] - b.low[a] + 1;
    Packet x = point[a];
    if (b.period[a]) {
      double around[WIDTH];
      store(around, x);
      NO_UNROLL for (int j = 0; j < WIDTH; ++j) around[j] = confine(b, a, around[j]);
      x = load(around);
    }
    x = clamp(x, splat(low), splat(high));
    const Packet centred = whole_part(x + 1e-9) - double(N / 2 - 1);
    const Packet start = max_of(min_of(centred, splat(high - N + 1)), splat(low));
    flat += start * double(b.stride[a]);
    if (count >= N) UNROLL for (int k = 0; k < N; ++k) lagrange_packet<N, ORDER>(x - start, N, k, s.w[a][k]);
    else NO_UNROLL for (int k = 0; k < N; ++k) lagrange_packet<N, ORDER>(x - start, count, k, s.w[a][k]);
    if constexpr (N == 6)
      if (count >= N && some(start != centred)) narrow<ORDER>(x - start, start > centred, start < centred, s.w[a]);
  }
  UNROLL for (int j = 0; j < WIDTH; ++j) s.start[j] = Index(lane(flat, j));
}

#ifndef __CUDACC__
// Lane k takes lane place(k) of the two Packets laid end to end.
template <typename F> INLINE Packet pick(Packet first, Packet second, F place) {
#ifdef __clang__
  return each([&](int k) { return (place(k) < WIDTH ? first : second)[place(k) % WIDTH]; });
#else
  Mask places;
  UNROLL for (int k = 0; k < WIDTH; ++k) places[k] = place(k);
  return __builtin_shuffle(first, second, places);
#endif
}

// The pairs of values at every other start, end to end.
template <int N> INLINE Row<N> pairs_at(const double* field, const Index* start) {
#if defined(__clang__) || __GNUC__ >= 12
  if constexpr (N == 2) {
    return load_row<2>(field + *start);
  } else {
    const auto first = pairs_at<N / 2>(field, start), second = pairs_at<N / 2>(field, start + N / 2);
    if constexpr (N == 4) return __builtin_shufflevector(first, second, 0, 1, 2, 3);
    else return __builtin_shufflevector(first, second, 0, 1, 2, 3, 4, 5, 6, 7);
  }
#else
  return each([&](int k) { return field[start[k / 2 * 2] + k % 2]; });
#endif
}
#endif

// Two neighbouring values from each lane's own place, turned into a Packet for each of the two.
INLINE void load_pairs(const double* field, const Index* start, Packet* columns) {
#ifdef __CUDACC__
  UNROLL for (int k = 0; k < 2; ++k) columns[k] = field[*start + k];
#else
  const Packet even = pairs_at<WIDTH>(field, start), odd = pairs_at<WIDTH>(field, start + 1);
  UNROLL for (int k = 0; k < 2; ++k) columns[k] = pick(even, odd, [&](int j) { return j % 2 * WIDTH + j / 2 * 2 + k; });
#endif
}

// The interpolant and its derivatives per cell, up to ORDER in all. The one of order n[a] along each
// axis is entry sum n[a] along<D>(a).
template <int D> INLINE int along(int a) { return a == D - 1 ? 1 : a == D - 2 ? 3 : 9; }

template <int A = 0, int D, int N, int ORDER>
INLINE void differentiate(const Block& b, const Scattered<D, N, ORDER>& s, const double* field, Packet* out) {
  constexpr int INNER = POWER<3, D - 1 - A>;
  const auto add = [&](int j, const Packet* inner, bool first) {
    UNROLL for (int k = 0; k < 3 * INNER; ++k)
      if (k / 9 + k / 3 % 3 + k % 3 <= ORDER) {
        const Packet term = s.w[A][j][k / INNER % (ORDER + 1)] * inner[k % INNER];
        out[k] = first ? term : out[k] + term;
      }
  };
  Packet inner[A == D - 1 ? N : INNER];
  if constexpr (A == D - 1) {
    UNROLL for (int j = 0; j < N; j += 2) load_pairs(field + j, s.start, inner + j);
    UNROLL for (int j = 0; j < N; ++j) add(j, inner + j, j == 0);
  } else {
    UNROLL for (int k = 0; k < 3 * INNER; ++k) out[k] = Packet{};
    NO_UNROLL for (int j = 0; j < N; ++j)
      differentiate<A + 1>(b, s, field + j * b.stride[A], inner), add(j, inner, false);
  }
}
