// What each node's characteristic brings to the new step. `shift` leads to the departure point, in cells.
// `phi` is the new level set, and `old` is the last step's field.
#include "interpolation.cuh"

struct DepartureValues {
  double* value;    // u at the departure point
  double* history;  // what BDF2 relaxes to: value + lag (u's last change along the characteristic)
  double* guess;    // the value, extrapolated linearly to the new time
  bool* entering;   // whether the characteristic comes from outside the box. The caller finishes those.
};

struct Bdf2 { double lag; double ratio; };  // as gpugfm/scalar/bdf2.py defines them

struct Departure {
  double zero_or_nan;  // NaN if the velocity is not finite
  bool enters;
};

template <int D>
INLINE Departure depart(const Block& b, const Node<D>& node, const double* shift, double* point) {
  Departure d{0, false};
  AXES(a) {
    point[a] = node.i[a] + shift[a * b.size + node.at];
    d.zero_or_nan += 0 * point[a];
    d.enters |= !b.period[a] & ((point[a] < b.low[a] - 1e-9) | (point[a] > b.high[a] + 1e-9));
  }
  return d;
}

INLINE void store(DepartureValues out, Index at, const Departure& d, double value, double past, double rise) {
  out.value[at] = value + d.zero_or_nan;
  out.history[at] = past + d.zero_or_nan;
  out.guess[at] = value + rise;
  out.entering[at] = d.enters;
}

// Where the flow enters, the last change is known only from one cell within.
template <int D> INLINE double change_within(const Block& b, const double* point, const Sided& change) {
  double within[D];
  AXES(a) within[a] = b.period[a] ? point[a] : clamp<double>(point[a], b.low[a] + 1, b.high[a] - 1);
  return interpolate(b, stencil_at<D, 2>(b, within), change);
}
