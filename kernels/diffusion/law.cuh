// What the two closures share.

// Rows of the `law` table, each with one entry per arm. On the interface the other side's
// value is RATIO times this side's plus a given value. On an arm that points out of the box,
// MU_OTHER holds the wall's Robin coefficient. It is -1 wherever the value itself is given:
// on a Dirichlet wall or a melting front. In contact.cu, -1 on a cut arm says that there is no other side, and
// RESISTANCE then holds the surface's Robin coefficient.
constexpr int MU_OWN = 0, MU_OTHER = 1, RATIO = 2, RATIO_SLOPE = 3, RESISTANCE = 3;

// The result of either, as closure.cu defines it.
struct ClosureTables { int* columns; double* weights; double* response; double* value_weight; int* rough; };

// Gauss-Jordan elimination with partial pivoting, on doubles or Packets. A singular matrix gives
// values that are not finite.
template <int N, typename T> INLINE void invert(T (*m)[N], T (*inverse)[N]) {
  NO_UNROLL for (int r = 0; r < N; ++r)
    for (int c = 0; c < N; ++c) inverse[r][c] = T{} + double(r == c);
  NO_UNROLL for (int k = 0; k < N; ++k) {
    NO_UNROLL for (int r = k + 1; r < N; ++r) {
      const auto better = fabs(m[r][k]) > fabs(m[k][k]);
      if (!some(better)) continue;
      for (int c = 0; c < N; ++c) {
        const T left = m[k][c], right = inverse[k][c];
        m[k][c] = better ? m[r][c] : left, inverse[k][c] = better ? inverse[r][c] : right;
        m[r][c] = better ? left : m[r][c], inverse[r][c] = better ? right : inverse[r][c];
      }
    }
    const T scale = 1 / m[k][k];
    for (int c = 0; c < N; ++c) m[k][c] *= scale, inverse[k][c] *= scale;
    NO_UNROLL for (int r = 0; r < N; ++r) {
      const T factor = m[r][k];
      if (r == k || !some(factor != 0)) continue;
      for (int c = 0; c < N; ++c) m[r][c] -= factor * m[k][c], inverse[r][c] -= factor * inverse[k][c];
    }
  }
}
