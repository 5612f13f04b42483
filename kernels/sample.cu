// Fields at arbitrary points.
#include "interpolation.cuh"

template <int D, int N, typename Reader>
INLINE void sample_point(const Block& b, Item item, const double* points, const Reader& f, double* value,
                         double* gradient) {
  double point[D];
  AXES(a) point[a] = points[a * item.count + item.at];
  const auto s = stencil_at<D, N, 1>(b, point);
  value[item.at] = interpolate(b, s, f);
  if (gradient) AXES(a) gradient[a * item.count + item.at] = interpolate(b, s, f, a) / b.spacing[a];
}

template <int D, int POINTS>
KERNEL sample(const Block& b, Item item, const double* points, const double* field, double* value,
              double* gradient /* optional */) {
  sample_point<D, POINTS>(b, item, points, Plain{field}, value, gradient);
}

// Cubic interpolation of the side that `sides` names for each point.
template <int D>
KERNEL sample_side(const Block& b, Item item, const double* points, const Byte* sides, const double* field,
                   const double* ghost, const Byte* kind, const int* slot, double* value,
                   double* gradient /* optional */) {
  sample_point<D, 4>(b, item, points, Sided{field, ghost, kind, slot, sides[item.at]}, value, gradient);
}
