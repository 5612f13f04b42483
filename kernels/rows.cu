// The matrix rows of cut nodes, and the values at the ends of their arms.
// A row is stored as  row[0] u[node] + sum_j row[j] (u[node + columns[j]] - u[node]),
// so that a uniform field gives no rounding error.

// Shortley-Weller: mass u - sum_k pulls[k] (end[k] - u), divided by `scale`. The scale is the
// diagonal, or more where the row is not diagonally dominant, which keeps relaxation stable.
// In equilibrium, values across the interface are `ratio` times the node's, and count accordingly.
template <int D>
KERNEL cut_rows(const Block& b, Item item, const Index* nodes, int width, const int* columns, const int* kind,
                const double* ratio, const double* weights, const double* pulls, const double* mass, double* rows,
                double* scale) {
  const Index m = item.count, me = item.at;
  double diagonal = 0, spread = 0;
  for (int j = 0; j < width; ++j) {
    double entry = j == 0 ? mass[me] : 0;
    for (int k = 0; k < 2 * D; ++k) entry -= pulls[k * m + me] * weights[(Index(k) * width + j) * m + me];
    rows[j * m + me] = entry;
    diagonal += j == 0 ? entry : -entry;
    if (j > 0)
      spread += fabs(entry) * ((kind[nodes[me] + columns[j * m + me]] ^ kind[nodes[me]]) & OUTSIDE ? ratio[me] : 1);
  }
  scale[me] = copysign(most(fabs(diagonal), (fabs(diagonal) + spread) / 2), diagonal);
  const double inverse = 1 / scale[me];
  for (int j = 0; j < width; ++j) rows[j * m + me] *= inverse;
}

template <int D>
KERNEL arm_ends(const Block& b, Item item, const Index* nodes, int width, const int* columns,
                const double* weights, const double* offsets /* optional */, const double* u, double* ends) {
  const Index m = item.count, me = item.at, at = nodes[me];
  double rise[2 * D];
  UNROLL for (int k = 0; k < 2 * D; ++k) rise[k] = offsets ? offsets[k * m + me] : 0;
  for (int j = 0; j < width; ++j) {
    const double value = j == 0 ? u[at] : u[at + columns[j * m + me]] - u[at];
    UNROLL for (int k = 0; k < 2 * D; ++k) rise[k] += weights[(Index(k) * width + j) * m + me] * value;
  }
  UNROLL for (int k = 0; k < 2 * D; ++k) ends[k * m + me] = u[at] + rise[k];
}
