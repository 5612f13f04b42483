// Fields at arbitrary points.
#include "interpolation.cuh"

template <int D>
KERNEL positions(const Block& b, Item item, const Index* nodes, double* points) {
  const auto node = node_at<D>(b, nodes[item.at]);
  AXES(a) points[a * item.count + item.at] = node.i[a];
}

template <int D, int POINTS>
BRANCHY KERNEL sample(const Block& b, Item item, const double* points, const double* field, double* value,
              double* gradient /* optional */) {
  double point[D];
  AXES(a) point[a] = points[a * item.count + item.at];
  const auto s = stencil_at<D, POINTS, 1>(b, point);
  value[item.at] = interpolate(b, s, Plain{field});
  if (gradient) AXES(a) gradient[a * item.count + item.at] = interpolate(b, s, Plain{field}, a) / b.spacing[a];
}

// Cubic interpolation of the side that `sides` names for each point, plus `ahead` times its last change.
template <int D>
BRANCHY KERNEL sample_side(const Block& b, Item item, const double* points, const bool* sides, const double* u,
                   const double* change, const double* ghosts, Index near, const int* kind, const int* slot,
                   double ahead, double* value, double* gradient /* optional */) {
  double point[D];
  AXES(a) point[a] = points[a * item.count + item.at];
  const int side = sides[item.at];
  const auto s = stencil_at<D, 4, 1>(b, point);
  const auto patch = patch_at<D, 4>(b, s.start, Sided{u, ghosts, kind, slot, side});
  double sum = interpolate(b, s, patch);
  if (ahead != 0)
    sum += ahead * interpolate(b, stencil_at<D, 2>(b, point), Sided{change, ghosts + 2 * near, kind, slot, side});
  value[item.at] = sum;
  if (gradient) AXES(a) gradient[a * item.count + item.at] = interpolate(b, s, patch, a) / b.spacing[a];
}
