// Weighted least squares through moments: each entry of the normal equations is a sum of weight
// times a monomial. Sums are filed by that monomial's exponents, as digits in base BASE.

// Where the sum with these digits is kept. On a GPU, where each thread has its own, they are packed by degree.
template <int D, int BASE> INLINE constexpr int filed(int digits) {
#ifdef __CUDACC__
  const int x = digits % BASE, xy = x + digits / BASE % BASE, xyz = xy + digits / (BASE * BASE);
  return x + xy * (xy + 1) / 2 + (D == 3) * (xyz * (xyz + 1) * (xyz + 2) / 6);
#else
  return digits;
#endif
}
#ifdef __CUDACC__
template <int D, int BASE, int DEGREE> constexpr int FILES = TERMS<D, DEGREE>;
#else
template <int D, int BASE, int DEGREE> constexpr int FILES = POWER<BASE, D - 1> * DEGREE + 1;
#endif

struct Monomial {
  int factor, digits;
};
INLINE Monomial operator*(Monomial a, Monomial c) { return {a.factor * c.factor, a.digits + c.digits}; }

// Calls visit(digits, degree, term times the monomial), for each one in the first COUNT axes up to degree LEFT.
template <int BASE, int COUNT, int LEFT, int A = 0, typename T, typename Visit>
INLINE void each_power(T term, const T* x, Visit visit, int digits = 0, int degree = 0) {
  if constexpr (A == COUNT) {
    visit(digits, degree, term);
  } else {
    each_power<BASE, COUNT, LEFT, A + 1>(term, x, visit, digits, degree);
    if constexpr (LEFT > 0)
      each_power<BASE, COUNT, LEFT - 1, A>(term * x[A], x, visit, digits + POWER<BASE, A>, degree + 1);
  }
}

// Solves the normal equations by symmetric elimination. The ridge on all but the constant term makes
// a fit to too few points fall back to a lower degree, and leaves a uniform field exact.
// Each field's coefficients go into its row of `out`, from the place `first`.
template <int D, int DEGREE, int BASE, int FIELDS, int DATA, int ROW>
NOINLINE void solve_fit(const double (*moments)[WIDTH], const double (&data)[FIELDS][DATA][WIDTH], double ridge,
                        Packet (&out)[FIELDS][ROW], int first) {
  constexpr int N = TERMS<D, DEGREE>, COLUMNS = N + FIELDS;
  Monomial axes[D], terms[N];
  AXES(a) axes[a] = {1, a == 0 ? 1 : axes[a - 1].digits * BASE};
  monomials<D, DEGREE>(axes, terms);
  Packet upper[N * (N + 1) / 2 + N * FIELDS];
  const auto row_of = [&](int r) { return upper + r * (2 * COLUMNS - 1 - r) / 2; };  // which starts at its diagonal
  NO_UNROLL for (int r = 0; r < N; ++r) {
    NO_UNROLL for (int c = r; c < N; ++c)
      row_of(r)[c] = load(moments[filed<D, BASE>((terms[r] * terms[c]).digits)]);
    UNROLL for (int f = 0; f < FIELDS; ++f) row_of(r)[N + f] = load(data[f][filed<D, BASE>(terms[r].digits)]);
    if (r) row_of(r)[r] += row_of(0)[0] * (r > D ? ridge : ridge / 100);
  }
  NO_UNROLL for (int k = 0; k < N; ++k) {
    const Packet inverse = row_of(k)[k] = 1 / row_of(k)[k];
    NO_UNROLL for (int r = k + 1; r < N; ++r) {
      const Packet factor = row_of(k)[r] * inverse;
      NO_UNROLL for (int c = r; c < COLUMNS; ++c) row_of(r)[c] -= factor * row_of(k)[c];
    }
  }
  NO_UNROLL for (int r = N - 1; r >= 0; --r) UNROLL for (int f = 0; f < FIELDS; ++f) {
    Packet sum = row_of(r)[N + f], *solution = out[f] + first;
    NO_UNROLL for (int c = r + 1; c < N; ++c) sum -= row_of(r)[c] * solution[c];
    solution[r] = row_of(r)[r] * sum;
  }
}
