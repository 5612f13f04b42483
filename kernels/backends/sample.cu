// Fields at arbitrary points.
#include "interpolation.cuh"
#include "packet.cuh"
#include "scatter.cuh"

template <int D>
KERNEL positions(const Block& b, Item item, const Index* nodes, double* points) {
  const auto node = node_at<D>(b, nodes[item.at]);
  AXES(a) points[a * item.count + item.at] = node.i[a];
}

template <int D>
BRANCHY KERNEL put_values(const Block& b, Item item, const Index* nodes, const double* values, double factor,
                          double* field) {
  PREFETCH(field + nodes[min_of(item.at + 64, item.count - 1)]);
  field[nodes[item.at]] = factor * values[item.at];
}

template <int D>
BRANCHY KERNEL copy_values(const Block& b, Item item, const Index* nodes, const double* source, double* field) {
  field[nodes[item.at]] = source[nodes[item.at]];
}

template <int D, int NODES, int SLOPES>
BRANCHY KERNEL sample(const Block& b, Items items, const double* points, const double* field, double* value,
                      double* gradient /* optional */) {
  Packet point[D], found[POWER<3, D>];
  AXES(a) point[a] = fetch(items, points, a);
  Scattered<D, NODES, SLOPES> s;
  scatter_at(b, point, s);
  differentiate(b, s, field, found);
  put(items, value, 0, found[0]);
  if (SLOPES) AXES(a) put(items, gradient, a, found[along<D>(a)] * (1 / b.spacing[a]));
}

// Cubic interpolation of the side that `sides` names for each point, plus `ahead` times its last change.
template <int D>
BRANCHY KERNEL sample_side(const Block& b, Item item, const double* points, const bool* sides, GhostedField field,
                           double ahead, double* value, double* gradient /* optional */) {
  double point[D];
  AXES(a) point[a] = points[a * item.count + item.at];
  const int side = sides[item.at];
  const auto s = stencil_at<D, 4, 1>(b, point);
  Patch<D, 4> patch;
  copy_patch(b, s.start, u_on(side, field), patch);
  double sum = interpolate(b, s, patch);
  if (ahead != 0) sum += ahead * interpolate(b, linear_part(s), change_on(side, field));
  value[item.at] = sum;
  if (gradient) AXES(a) gradient[a * item.count + item.at] = interpolate(b, s, patch, a) / b.spacing[a];
}
