// The paper's two pseudo-time iterations, as Jacobi sweeps over the band: reinitialisation
// and velocity extension. Both use second-order ENO differences that see the interface.

template <int D> INLINE double second_difference(const Block& b, int a, int i, Index at, const double* f) {
  const Index centre = at + (clamp(i, b.low[a] + 1, b.high[a] - 1) - i) * b.stride[a];
  return f[centre - b.stride[a]] - 2 * f[centre] + f[centre + b.stride[a]];
}

// Slope of f along an arm, leading away from the node. A cut arm ends at `on_interface`.
template <int D>
INLINE double arm_slope(const Block& b, const Node<D>& node, int arm, double theta, double on_interface,
                        const double* f) {
  const int a = arm / 2, way = direction(arm), i = node.i[a];
  if (!exists(b, a, i + way)) return (f[node.at] - f[node.at - way * b.stride[a]]) / b.spacing[a];
  const Index next = node.at + way * b.stride[a];
  const double bend = minmod(second_difference<D>(b, a, i, node.at, f), second_difference<D>(b, a, i + way, next, f));
  return (((theta < 1 ? on_interface : f[next]) - f[node.at]) / theta - theta * bend / 2) / b.spacing[a];
}

// One Euler step of phi_t + sign(phi) (|grad phi| - 1) = 0, with Godunov's upwinding.
template <int D>
BRANCHY KERNEL reinitialise(const Block& b, Item item, const Index* nodes, const double* phi, const int* kind,
                    const int* row, const double* theta, Index cuts, double* out) {
  const auto node = node_at<D>(b, nodes[item.at]);
  const double sign = kind[node.at] & OUTSIDE ? 1 : -1;
  double squared = 0, step = b.spacing[0];
  for (int a = 0; a < D; ++a) {
    double descent = 0;
    for (int arm = 2 * a; arm < 2 * a + 2; ++arm) {
      const double fraction = kind[node.at] & CUT ? theta[arm * cuts + row[node.at]] : 1;
      descent = most(descent, -sign * arm_slope(b, node, arm, fraction, 0, phi));
      step = least(step, fraction * b.spacing[a]);
    }
    squared += descent * descent;
  }
  const double size = sign * phi[node.at];
  out[item.at] = sign * most(size - 0.9 / D * step * (sqrt(squared) - 1), size / 2);
}

// One Euler step of w_t + sign(phi) n . grad w = 0, with w = `on_interface` there.
template <int D>
BRANCHY KERNEL extend(const Block& b, Item item, const Index* nodes, const double* w, const double* phi,
                      const int* kind, const int* row, const double* theta, const double* on_interface, Index cuts,
                      double* out) {
  const auto node = node_at<D>(b, nodes[item.at]);
  const bool cut = kind[node.at] & CUT;
  double rate = 0, squared = 0, step = b.spacing[0];
  for (int a = 0; a < D; ++a) {
    const int down = node.i[a] > b.low[a], up = node.i[a] < b.high[a];
    const double away = (kind[node.at] & OUTSIDE ? 1 : -1) / ((down + up) * b.spacing[a]) *
                        (phi[node.at + up * b.stride[a]] - phi[node.at - down * b.stride[a]]);
    squared += away * away;
    for (int arm = 2 * a; arm < 2 * a + 2; ++arm) {
      const Index entry = cut ? arm * cuts + row[node.at] : 0;
      const double fraction = cut ? theta[entry] : 1;
      step = least(step, fraction * b.spacing[a]);
      if (away * direction(arm) < 0 && (arm & 1 ? up : down))
        rate += fabs(away) * arm_slope(b, node, arm, fraction, cut ? on_interface[entry] : 0, w);
    }
  }
  // The floor leaves a node alone where phi has a ridge and so no normal.
  out[item.at] = w[node.at] + 0.4 * step * rate / sqrt(most(squared, 1e-4));
}
