// Semi-Lagrangian transport of the level set.
#include "interpolation.cuh"

// Near a wall, where a wide stencil would be one-sided and unstable, or beyond it.
template <int D>
RARE double level_by_wall(const Block& b, Point<D> point, const double* phi, const int* kind, int eno) {
  const auto cell = stencil_at<D, 2>(b, point.x);
  double value = eno ? interpolate_eno(b, cell, phi) : interpolate(b, stencil_at<D, 4>(b, point.x), Plain{phi});
  const bool near = kind[cell.corner] & NEAR;
  if (!near && !eno) {  // stay monotone, so that nothing grows there
    double low, high;
    cell_range(b, cell, Plain{phi}, low, high);
    value = clamp(value, low, high);
  }
  // Where the flow enters, phi is continued by a parabola.
  ROLLED for (int a = 0; a < D; ++a) {
    const double beyond = b.period[a] ? 0 : point.x[a] - clamp<double>(point.x[a], b.low[a], b.high[a]);
    if (beyond == 0) continue;
    double layer[4];
    ROLLED for (int k = 0; k < 4; ++k) {
      Point<D> within = point;
      AXES(c) if (c == a) within.x[c] = beyond < 0 ? b.low[c] + k : b.high[c] - k;
      layer[k] = interpolate(b, stencil_at<D, 2>(b, within.x), Plain{phi});
    }
    const double bend = minmod(layer[0] - 2 * layer[1] + layer[2], layer[1] - 2 * layer[2] + layer[3]);
    const double rise = fabs(beyond) * (layer[0] - layer[1] + (fabs(beyond) + 1) / 2 * bend);
    if (near || rise * value > 0) value += rise;
  }
  return value;
}

// Eight nodes per axis in the band, since a thin filament or a corner needs them, and four beyond it.
template <int D> INLINE double level_at(const Block& b, Point<D> point, const double* phi, const int* kind) {
  AXES(a) if (b.period[a]) point.x[a] = confine(b, a, point.x[a]);
  if (!is_central<D, 4>(b, point.x)) return level_by_wall(b, point, phi, kind, 0);
  const auto s = central_stencil<D, 4>(b, point.x);
  const bool wide = (kind[s.corner] & BAND) && is_central<D, 8>(b, point.x);
  const double value =
      wide ? interpolate(b, central_stencil<D, 8>(b, point.x), Plain{phi}) : interpolate(b, s, Plain{phi});
  // Far from the interface, an overshoot must not change the sign.
  const double corner = phi[s.corner];
  return !(kind[s.corner] & NEAR) && value * corner < corner * corner / 8 ? corner / 8 : value;
}

// On every node. A value within `tiny` of zero is put inside.
template <int D>
BRANCHY KERNEL carry_level_set(const Block& b, const Node<D>& node, const double* shift, const double* phi,
                               const int* kind, double tiny, double* out) {
  Point<D> point;
  AXES(a) point.x[a] = node.i[a] + shift[a * b.size + node.at];
  const double value = level_at(b, point, phi, kind);
  out[node.at] = fabs(value) < tiny ? -tiny : value;
}

// On the band's nodes, whose departure points lie `shift` cells away.
template <int D, int CUBIC>
BRANCHY KERNEL carry_band(const Block& b, Item item, const Index* nodes, const double* shift, const double* phi,
                  const int* kind, double* out) {
  const auto node = node_at<D>(b, nodes[item.at]);
  Point<D> point;
  AXES(a) point.x[a] = node.i[a] + shift[a * item.count + item.at];
  if constexpr (CUBIC) out[item.at] = level_at(b, point, phi, kind);
  else out[item.at] = level_by_wall(b, point, phi, kind, 1);
}
