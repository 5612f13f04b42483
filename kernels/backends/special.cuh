// Functions that formulas may name and the C library lacks.

// The exponential integral E1: its series up to 1, and a continued fraction beyond.
INLINE double exponential_integral(double x) {
  if (!(x > 1)) {
    double term = -1, sum = -0.5772156649015329 - log(x);
    for (int k = 1; k <= 20; ++k) term *= -x / k, sum += term / k;
    return sum;
  }
  double tail = 0;
  for (int k = 100; k >= 1; --k) tail = k / (1 + k / (x + tail));
  return exp(-x) / (x + tail);
}
