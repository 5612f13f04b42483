// What the two closures share.

// Rows of the `law` table, each with one entry per arm. On the interface the other side's
// value is RATIO times this side's plus a given value. On an arm that points out of the box,
// MU_OTHER holds the wall's Robin coefficient. It is -1 wherever the value itself is given:
// on a Dirichlet wall or a melting front.
constexpr int MU_OWN = 0, MU_OTHER = 1, RATIO = 2, RATIO_SLOPE = 3, RESISTANCE = 3;

// Gauss-Jordan elimination with partial pivoting. A singular matrix gives values that are not finite.
template <int N> INLINE void invert(double (*m)[N], double (*inverse)[N]) {
  for (int r = 0; r < N; ++r)
    for (int c = 0; c < N; ++c) inverse[r][c] = r == c;
  ROLLED for (int k = 0; k < N; ++k) {
    int pivot = k;
    for (int r = k + 1; r < N; ++r)
      if (fabs(m[r][k]) > fabs(m[pivot][k])) pivot = r;
    const double scale = 1 / m[pivot][k];
    for (int c = 0; c < N; ++c) {
      const double left = m[pivot][c] * scale, right = inverse[pivot][c] * scale;
      m[pivot][c] = m[k][c], inverse[pivot][c] = inverse[k][c];
      m[k][c] = left, inverse[k][c] = right;
    }
    ROLLED for (int r = 0; r < N; ++r) {
      const double factor = m[r][k];
      if (r == k || factor == 0) continue;
      for (int c = 0; c < N; ++c) m[r][c] -= factor * m[k][c], inverse[r][c] -= factor * inverse[k][c];
    }
  }
}
