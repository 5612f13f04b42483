// The matrix rows of cut nodes, and the values at the ends of their arms.
// A row is stored as  row[0] u[node] + sum_j row[j] (u[node + columns[j]] - u[node]),
// so that a uniform field gives no rounding error.
#include "packet.cuh"

// Shortley-Weller: mass u - sum_k pulls[k] (end[k] - u), divided by `scale`. The scale is the
// diagonal, or more where the row is not diagonally dominant, which keeps relaxation stable.
// In equilibrium, values across the interface are `ratio` times the node's, and count accordingly.
template <int D>
BRANCHY KERNEL cut_rows(const Block& b, Items items, const Index* nodes, int width, const int* columns, const int* kind,
                        const double* ratio, const double* weights, const double* pulls, const double* mass,
                        double* rows, double* scale) {
  const Packet across = fetch(items, ratio);
  const auto sides = [&](int j) {
    return in_column(items, nodes, columns, j, [&](Index at) { return kind[at] & OUTSIDE; });
  };
  const bool partitioned = some(across != 1);
  Packet pull[2 * D], diagonal = {}, spread = {};
  UNROLL for (int k = 0; k < 2 * D; ++k) pull[k] = fetch(items, pulls, k);
  NO_UNROLL for (int j = 0; j < width; ++j) {
    Packet entry = j == 0 ? fetch(items, mass) : Packet{};
    NO_UNROLL for (int k = 0; k < 2 * D; ++k) entry -= pull[k] * fetch(items, weights, Index(k) * width + j);
    put(items, rows, j, entry);
    diagonal += j == 0 ? entry : -entry;
    if (partitioned) entry *= sides(j) == sides(0) ? splat(1) : across;
    if (j > 0) spread += fabs(entry);
  }
  const Packet size = max_of(fabs(diagonal), (fabs(diagonal) + spread) / 2), divisor = diagonal < 0 ? -size : size;
  const Packet inverse = 1 / divisor;
  put(items, scale, 0, divisor);
  NO_UNROLL for (int j = 0; j < width; ++j) put(items, rows, j, fetch(items, rows, j) * inverse);
}

// What the data on all of a node's arms adds to the end of each.
template <int D>
BRANCHY KERNEL arm_offsets(const Block& b, Items items, const double* response, const double* data, double* offsets) {
  NO_UNROLL for (int k = 0; k < 2 * D; ++k) {
    Packet sum = {};
    NO_UNROLL for (int j = 0; j < 2 * D; ++j) sum += fetch(items, response, 2 * D * k + j) * fetch(items, data, j);
    put(items, offsets, k, sum);
  }
}

template <int D>
BRANCHY KERNEL arm_ends(const Block& b, Items items, const Index* nodes, int width, const int* columns,
                        const double* weights, const double* offsets /* optional */, const double* u, double* ends) {
  const auto value_at = [&](Index at) { return u[at]; };
  const Packet here = in_column(items, nodes, columns, 0, value_at);
  Packet rise[2 * D];
  NO_UNROLL for (int k = 0; k < 2 * D; ++k) rise[k] = offsets ? fetch(items, offsets, k) : Packet{};
  NO_UNROLL for (int j = 0; j < width; ++j) {
    const Packet value = j == 0 ? here : in_column(items, nodes, columns, j, value_at) - here;
    NO_UNROLL for (int k = 0; k < 2 * D; ++k) rise[k] += fetch(items, weights, Index(k) * width + j) * value;
  }
  NO_UNROLL for (int k = 0; k < 2 * D; ++k) put(items, ends, k, here + rise[k]);
}
