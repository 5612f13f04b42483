// Polynomials in D variables, and the weight of a point in a least-squares fit.

template <int D, int DEGREE> constexpr int TERMS = TERMS<D - 1, DEGREE> * (DEGREE + D) / D;
template <int DEGREE> constexpr int TERMS<0, DEGREE> = 1;

// Monomials by degree: 1, then x[a], then x[a] x[c] with c <= a, and so on.
template <int D, int DEGREE, typename T> INLINE void monomials(const T* x, T* m) {
  int k = 0;
  m[k++] = T{1};
  AXES(a) m[k++] = x[a];
  if constexpr (DEGREE > 1) AXES(a) AXES(c) if (c <= a) m[k++] = x[a] * x[c];
  if constexpr (DEGREE > 2) AXES(a) AXES(c) AXES(e) if (c <= a && e <= c) m[k++] = x[a] * x[c] * x[e];
}

// (1 - r^2)^4 within the unit ball about `centre`.
template <int D, typename T> INLINE T fit_weight(const T* x, const double* centre) {
  T rest = T{} + 1;
  AXES(a) rest -= (x[a] - centre[a]) * (x[a] - centre[a]);
  rest = max_of(rest, T{});
  return (rest * rest) * (rest * rest);
}
