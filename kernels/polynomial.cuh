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

// Row length of a normal matrix with one right-hand side, rounded up to whole vectors.
template <int N> constexpr int PADDED = (N + 4) / 4 * 4;

// Adds one point, with m[N] its value, to the upper triangle of the normal equations.
template <int N> INLINE void add_point(double (*normal)[PADDED<N>], const double* m, double weight) {
  UNROLL for (int r = 0; r < N; ++r) {
    const double factor = weight * m[r];
    ROW for (int c = r / 4 * 4; c < PADDED<N>; ++c) normal[r][c] += factor * m[c];
  }
}

// Solves them by symmetric elimination. The ridge on all but the constant term makes a fit to
// too few points fall back to a lower degree, and leaves a uniform field exact.
template <int D, int N> INLINE void solve_normal(double (*normal)[PADDED<N>], double ridge, double* solution) {
  for (int r = 1; r < N; ++r) normal[r][r] += normal[0][0] * (r > D ? ridge : ridge / 100);
  for (int k = 0; k < N; ++k) {
    const double inverse = 1 / normal[k][k];
    for (int r = k + 1; r < N; ++r) {
      const double factor = normal[k][r] * inverse;
      for (int c = r; c <= N; ++c) normal[r][c] -= factor * normal[k][c];
    }
  }
  for (int r = N - 1; r >= 0; --r) {
    double sum = normal[r][N];
    for (int c = r + 1; c < N; ++c) sum -= normal[r][c] * solution[c];
    solution[r] = sum / normal[r][r];
  }
}
