// Several nodes or items at once. On a CPU a Packet is a vector register with one of them in each
// lane. On a GPU each thread has one, and a Packet is a double. Comparisons give a Mask, to be
// combined with & and |, and to choose with ?:.

#ifdef __CUDACC__
constexpr int WIDTH = 1;
typedef double Packet;
typedef int Mask;
INLINE double lane(Packet packet, int) { return packet; }
INLINE Packet load(const double* from) { return *from; }
INLINE void store(double* to, Packet packet) { *to = packet; }
INLINE Mask has_kind(const int* kind, int bits, Mask wanted) { return (*kind & bits) == wanted; }
template <typename F> INLINE Packet each(F value_of) { return value_of(0); }
INLINE Index lanes_of(Mask mask) { return mask; }
template <typename F> INLINE void for_lanes(Index lanes, F visit) {
  if (lanes) visit(0);
}
#else
#if defined(__AVX512F__)
constexpr int WIDTH = 8;
#elif defined(__AVX2__)
constexpr int WIDTH = 4;
#else
constexpr int WIDTH = 2;
#endif
template <typename T> struct Lanes { typedef T type __attribute__((vector_size(sizeof(T) * WIDTH))); };
typedef Row<WIDTH> Packet;
typedef decltype(Packet{} < 0) Mask;
INLINE double lane(Packet packet, int k) { return packet[k]; }
INLINE Packet load(const double* from) { return load_row<WIDTH>(from); }
INLINE void store(double* to, Packet packet) { __builtin_memcpy(to, &packet, sizeof packet); }

INLINE Mask has_kind(const int* kind, int bits, Mask wanted) {
  Lanes<int>::type kinds;
  __builtin_memcpy(&kinds, kind, sizeof kinds);
  return __builtin_convertvector(kinds & bits, Mask) == wanted;
}

template <typename F, int... K> INLINE Packet each(F value_of) {
  if constexpr (sizeof...(K) == WIDTH) return Packet{value_of(K)...};
  else return each<F, K..., sizeof...(K)>(value_of);
}

// Bit k is set for lane k.
INLINE Index lanes_of(Mask mask) {
#if defined(__AVX512F__)
  return __builtin_ia32_cmpq512_mask(Lanes<long long>::type(mask), Lanes<long long>::type{}, 4 /* not equal */, 255);
#elif defined(__AVX2__)
  return __builtin_ia32_movmskpd256(Packet(mask));
#else
  return (mask[0] & 1) | (mask[1] & 2);
#endif
}
template <typename F> INLINE void for_lanes(Index lanes, F visit) {
  for (; lanes; lanes &= lanes - 1) visit(__builtin_ctzll(lanes));
}
INLINE bool some(bool one) { return one; }
INLINE Packet fabs(Packet x) { return max_of(x, -x); }
INLINE Packet sqrt(Packet x) {
  double values[WIDTH];
  store(values, x);
  _Pragma("omp simd") for (int k = 0; k < WIDTH; ++k) values[k] = sqrt(values[k]);
  return load(values);
}
#endif

INLINE bool some(Mask mask) { return lanes_of(mask); }
INLINE Packet splat(double value) { return value - Packet{}; }
INLINE Packet lane_numbers() {
  return each([](int k) { return double(k); });
}

INLINE double sum_of(Packet packet) {
#ifndef __CUDACC__
  UNROLL for (int half = WIDTH / 2; half; half /= 2) packet += each([&](int k) { return packet[k ^ half]; });
#endif
  return lane(packet, 0);
}

// WIDTH items of a list, from `at`. Lanes beyond its end repeat the last item.
struct Items {
  Index at, count;
};
INLINE Index item_of(Items items, int k) { return min_of(items.at + k, items.count - 1); }

// Their entries in one row of a table.
template <typename Real> INLINE Packet fetch(Items items, const Real* table, Index row = 0) {
  table += row * items.count;
#ifndef __CUDACC__
  PREFETCH(table + items.at + 4 * WIDTH);  // there are more rows than a processor follows
  if (items.at + WIDTH > items.count) {
    double rest[WIDTH];
    NO_UNROLL for (int k = 0; k < WIDTH; ++k) rest[k] = table[item_of(items, k)];
    return load(rest);
  }
  typename Lanes<Real>::type values;
  __builtin_memcpy(&values, table + items.at, sizeof values);
  return __builtin_convertvector(values, Packet);
#else
  return table[items.at];
#endif
}

template <typename Real> INLINE void put(Items items, Real* table, Index row, Packet packet) {
  table += row * items.count + items.at;
#ifndef __CUDACC__
  const auto values = __builtin_convertvector(packet, typename Lanes<Real>::type);
  PREFETCH(table + 4 * WIDTH);
  if (items.at + WIDTH <= items.count) __builtin_memcpy(table, &values, sizeof values);
  else NO_UNROLL for (int k = 0; k < items.count - items.at; ++k) table[k] = values[k];
#else
  *table = Real(packet);
#endif
}

// value_at(node + columns[j]) for their nodes. The first row of `columns` is zero.
template <typename F> INLINE Packet in_column(Items items, const Index* nodes, const int* columns, int j, F value_at) {
  columns += j * items.count;
  PREFETCH(columns + items.at + 8 * WIDTH);
  if (WIDTH == 1 || items.at + WIDTH <= items.count)
    return each([&](int k) { return double(value_at(nodes[items.at + k] + columns[items.at + k])); });
  double rest[WIDTH];
  NO_UNROLL for (int k = 0; k < WIDTH; ++k) rest[k] = value_at(nodes[item_of(items, k)] + columns[item_of(items, k)]);
  return load(rest);
}
