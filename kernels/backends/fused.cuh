// What the kernels that gpugfm/backends/fusion.py writes share.
// In a reduction, each item takes a fixed share and leaves its own partial result, so none depends on the threads.

constexpr double LOWEST = -1e308;
constexpr int TOGETHER = 64;  // the entries of a list that one item of a selection takes

template <int D> INLINE Index count_rows(const Block& b) {
  Index rows = 1;
  AXES(a) rows *= a < D - 1 ? b.end[a] - b.begin[a] : 1;
  return rows;
}

// The first node of one of the launch's rows.
template <int D> INLINE Node<D> row_start(const Block& b, Index row) {
  Node<D> node;
  const int across = b.end[D - 2] - b.begin[D - 2];
  node.i[0] = b.begin[0] + int(row / across);
  node.i[D - 2] = b.begin[D - 2] + int(row % across), node.i[D - 1] = b.begin[D - 1], node.at = 0;
  AXES(a) node.at += node.i[a] * stride<D>(b, a);
  return node;
}

#define COLUMNS (b.end[D - 1] - b.begin[D - 1])
#ifdef __CUDACC__  // shares are interleaved on a GPU, and contiguous on a CPU
#define EACH_ENTRY(total) for (Index at = item.at; at < total; at += item.count)
#define EACH_ROW for (Index t = item.at, r = t / COLUMNS; r < count_rows<D>(b); t += item.count, r = t / COLUMNS)
#define EACH_COLUMN(...) for (int k = int(t % COLUMNS), stop = k + 1; k < stop; ++k)
#else
#define PRAGMA(...) _Pragma(#__VA_ARGS__)
#define SHARE_OF(i, total) \
  for (Index i = total * item.at / item.count, stop = total * (item.at + 1) / item.count; i < stop; ++i)
#define EACH_ENTRY(total) SHARE_OF(at, total)
#define EACH_ROW SHARE_OF(r, count_rows<D>(b))
#define EACH_COLUMN(...)       \
  const int columns = COLUMNS; \
  PRAGMA(omp simd __VA_ARGS__) for (int k = 0; k < columns; ++k)
#endif
