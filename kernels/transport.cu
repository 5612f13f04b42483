// Semi-Lagrangian transport of the level set.
#include "interpolation.cuh"

template <int D, int CUBIC> INLINE double level_at(const Block& b, const double* point, const double* phi) {
  if constexpr (CUBIC) return interpolate(b, stencil_at<D, 6>(b, point), Plain{phi});
  else return interpolate_eno(b, stencil_at<D, 2>(b, point), phi);
}

// phi at each node's departure point, `shift` cells away.
template <int D, int CUBIC>
KERNEL carry_level_set(const Block& b, Item item, const Index* nodes, const double* shift, const double* phi,
                       const Byte* kind, double* out) {
  const auto node = node_at<D>(b, nodes[item.at]);
  double point[D];
  AXES(a) point[a] = node.i[a] + shift[a * item.count + item.at];
  double value = level_at<D, CUBIC>(b, point, phi);
  const auto cell = stencil_at<D, 2, 1>(b, point);
  if (!(kind[cell.corner] & NEAR)) {
    // Beyond the band only the sign is kept up to date. An overshoot must not flip it.
    const double plain = interpolate(b, cell, Plain{phi});
    if (value * plain < plain * plain / 2) value = plain / 2;
  }
  // Where the flow enters, the interface is continued in a straight line.
  AXES(a) {
    const double beyond = b.period[a] ? 0 : point[a] - clamp<double>(point[a], b.low[a], b.high[a]);
    if (beyond != 0) value += beyond * interpolate(b, cell, Plain{phi}, a);
  }
  out[item.at] = value;
}
