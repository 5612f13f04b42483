// Weighted least-squares polynomials.

template <int D, int DEGREE> constexpr int TERMS = TERMS<D - 1, DEGREE> * (DEGREE + D) / D;
template <int DEGREE> constexpr int TERMS<0, DEGREE> = 1;

// Monomials by degree: 1, then x[a], then x[a] x[c] with c <= a, and so on.
template <int D, int DEGREE> INLINE void monomials(const double* x, double* m) {
  int k = 0;
  m[k++] = 1;
  AXES(a) m[k++] = x[a];
  if constexpr (DEGREE > 1) AXES(a) AXES(c) if (c <= a) m[k++] = x[a] * x[c];
  if constexpr (DEGREE > 2) AXES(a) AXES(c) AXES(e) if (c <= a && e <= c) m[k++] = x[a] * x[c] * x[e];
}

// (1 - r^2)^4 within the unit ball about `centre`.
template <int D> INLINE double fit_weight(const double* x, const double* centre) {
  double rest = 1;
  AXES(a) rest -= (x[a] - centre[a]) * (x[a] - centre[a]);
  return rest > 0 ? rest * rest * rest * rest : 0;
}

// Normal equations for N unknowns with the right-hand side as column N, in rows of four.
template <int N> constexpr int QUADS = N / 4 + 1;
template <int N> struct Normal { Row<4> rows[N][QUADS<N>]; };

// Adds one point, with m[N] its value and zeros beyond, to the upper triangle.
template <int N> INLINE void add_point(Normal<N>& normal, const double* m, double weight) {
  Row<4> weighted[QUADS<N>];
  UNROLL for (int q = 0; q < QUADS<N>; ++q)
    weighted[q] = weight * Row<4>{m[4 * q], m[4 * q + 1], m[4 * q + 2], m[4 * q + 3]};
#ifdef __CUDACC__  // the matrix is too large for a thread's registers, so leave it in local memory
  ROLLED
#else
  UNROLL
#endif
  for (int r = 0; r < N; ++r)
    UNROLL for (int q = r / 4; q < QUADS<N>; ++q) normal.rows[r][q] = normal.rows[r][q] + m[r] * weighted[q];
}

// Solves them by symmetric elimination. The ridge on all but the constant term makes a fit to
// too few points fall back to a lower degree, and leaves a uniform field exact.
template <int D, int N> INLINE void solve_normal(Normal<N>& normal, double ridge, double* solution) {
  auto& rows = normal.rows;
  ROLLED for (int r = 1; r < N; ++r) rows[r][r / 4][r % 4] += rows[0][0][0] * (r > D ? ridge : ridge / 100);
  ROLLED for (int k = 0; k < N; ++k) {
    solution[k] = 1 / rows[k][k / 4][k % 4];
    ROLLED for (int r = k + 1; r < N; ++r) {
      const double factor = -rows[k][r / 4][r % 4] * solution[k];
      UNROLL for (int q = 0; q < QUADS<N>; ++q) rows[r][q] = rows[r][q] + factor * rows[k][q];
    }
  }
  ROLLED for (int r = N - 1; r >= 0; --r) {
    double sum = rows[r][N / 4][N % 4];
    ROLLED for (int c = r + 1; c < N; ++c) sum -= rows[r][c / 4][c % 4] * solution[c];
    solution[r] *= sum;
  }
}
