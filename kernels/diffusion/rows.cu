// The matrix rows of cut nodes.
// A row is stored as  row[0] u[node] + sum_j row[j] (u[node + columns[j]] - u[node]),
// so that a uniform field gives no rounding error.
#include "packet.cuh"
#include "diffusion/law.cuh"

// Shortley-Weller: mass u - sum_k stencil_weights[k] (end[k] - u), divided by `scale`. The scale is the
// diagonal, or more where the row is not diagonally dominant, which keeps relaxation stable.
// In equilibrium, values across the interface are `ratio` times the node's, and count accordingly.
template <int D>
BRANCHY KERNEL cut_rows(const Block& b, Items items, const Index* nodes, int width, ClosureTables tables,
                        const int* kind, const double* ratio, const double* stencil_weights, const double* mass,
                        double* rows, double* scale) {
  const Packet across = fetch(items, ratio);
  const auto sides = [&](int j) {
    return in_column(items, nodes, tables.columns, j, [&](Index at) { return kind[at] & OUTSIDE; });
  };
  const bool partitioned = some(across != 1);
  Packet on_arm[2 * D], diagonal = {}, spread = {};
  UNROLL for (int k = 0; k < 2 * D; ++k) on_arm[k] = fetch(items, stencil_weights, k);
  NO_UNROLL for (int j = 0; j < width; ++j) {
    Packet entry = j == 0 ? fetch(items, mass) : Packet{};
    NO_UNROLL for (int k = 0; k < 2 * D; ++k) entry -= on_arm[k] * fetch(items, tables.weights, Index(k) * width + j);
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
