// The closest point of the interface, for reinitialisation and velocity extension.
#include "interpolation.cuh"

// Starts from the nearest cut node. Each pass steps onto the interface along the gradient,
// and slides along it by Newton's step for the distance in the direction of steepest descent.
// It ends with a step shorter than `tolerance` cells.
// Gives the foot in cells and the signed distance.
template <int D, int SPAN>
BRANCHY KERNEL closest_points(const Block& b, Item item, const Index* nodes, const double* phi, const int* key,
                      int passes, double tolerance, double* foot, double* distance) {
  const auto node = node_at<D>(b, nodes[item.at]);
  const Plain f{phi};
  const double sign = phi[node.at] > 0 ? 1 : -1;
  double p[D], seed[D], n[D], per_cell[D], size = 0, longest = 0, shortest = b.spacing[0];
  AXES(a) {
    p[a] = seed[a] = node.i[a] + key_offset(key[node.at], a);
    per_cell[a] = 1 / b.spacing[a];
    longest = most(longest, b.spacing[a]);
    shortest = least(shortest, b.spacing[a]);
  }
  double off = 0, to_plane = 0;
  ROLLED for (int pass = 0; pass < passes; ++pass) {
    const auto s = stencil_at<D, SPAN, 2>(b, p);
    double t[D], height = 0, sideways = 0, bend = 0;
    size = 0;
    AXES(a) n[a] = interpolate(b, s, f, a) * per_cell[a], size += n[a] * n[a];
    size = sqrt(size);
    const double inverse = size > 0 ? 1 / size : 0;
    off = interpolate(b, s, f) * inverse;
    AXES(a) n[a] *= inverse, t[a] = (node.i[a] - p[a]) * b.spacing[a], height += t[a] * n[a];
    to_plane = height + off;
    AXES(a) t[a] -= height * n[a], sideways += t[a] * t[a];
    AXES(a) AXES(c) if (c <= a)
      bend += (c == a ? 1 : 2) * t[a] * t[c] * interpolate(b, s, f, a, c) * per_cell[a] * per_cell[c];
    const double curvature = sideways > 0 ? bend * inverse / sideways : 0;
    double slide = pass == passes - 1 ? 0 : 1 / most(1 + height * curvature, 0.25);
    if (slide * slide * sideways > 4 * longest * longest) slide = 2 * longest / sqrt(sideways);
    const double drop = clamp(off + curvature * slide * slide * sideways / 2, -longest, longest);
    AXES(a) p[a] = clamp<double>(p[a] + (slide * t[a] - drop * n[a]) * per_cell[a], b.low[a], b.high[a]);
    if (slide * slide * sideways + drop * drop < tolerance * tolerance * shortest * shortest) break;
  }
  double length = 0, to_seed = 0;
  bool on_wall = false;
  AXES(a) {
    const double way = (node.i[a] - p[a]) * b.spacing[a], back = (node.i[a] - seed[a]) * b.spacing[a];
    length += way * way, to_seed += back * back;
    on_wall = on_wall || p[a] <= b.low[a] + 1e-9 || p[a] >= b.high[a] - 1e-9;
  }
  length = sqrt(length), to_seed = sqrt(to_seed);
  // The interface goes on beyond a wall: take its tangent plane.
  if (on_wall) {
    length = most(sign * to_plane, length / 4);
  } else if (!(fabs(off) < shortest / 2) || length > to_seed + longest) {
    // The search strayed, as it may in a feature thinner than a cell.
    AXES(a) p[a] = seed[a];
    length = to_seed + shortest / 2;
  }
  AXES(a) foot[a * item.count + item.at] = p[a];
  distance[item.at] = sign * most(length, 1e-9 * shortest);
}
