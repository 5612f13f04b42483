// Departure points from a velocity on the nodes.
#include "interpolation.cuh"

// The midpoint rule over `span`, with the velocity extrapolated in time to
// now + ahead (now - before). Gives the way to the departure point in cells.
// The velocity is taken at the share `reach` of that way: 1/2, or 1 for one that is already a mean along the path.
template <int D, int NODES>
BRANCHY KERNEL trace_nodal(const Block& b, const Node<D>& node, const double* now, const double* before, double ahead,
                   double span, double reach, double* shift) {
  double middle[D];
  AXES(a) middle[a] = node.i[a] - reach * span * now[a * b.size + node.at] / b.spacing[a];
  const auto s = stencil_at<D, NODES>(b, middle);
  AXES(a) {
    double speed = interpolate(b, s, Plain{now + a * b.size});
    if (ahead != 0) speed += ahead * (speed - interpolate(b, s, Plain{before + a * b.size}));
    shift[a * b.size + node.at] = -span * speed / b.spacing[a];
  }
}
