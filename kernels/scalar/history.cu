// After the solve. The closure is not monotone on unresolved data, so u is clamped to the bounds once more.
// Each output may take the memory of the input before it: `change` is u less its `departed` value, and
// `half_u_tt` is `scale` times u less the linear `guess`.
template <int D>
KERNEL update_history(const Block& b, const Node<D>& node, const int* kind, const double* bounds, double scale,
                      double* u, const double* departed, double* change, const double* guess, double* half_u_tt) {
  const bool outside = kind[node.at] & OUTSIDE;
  const double limits[4] = {bounds[0], bounds[1], bounds[2], bounds[3]};
  const double value = clamp(u[node.at], outside ? limits[2] : limits[0], outside ? limits[3] : limits[1]);
  u[node.at] = value;
  change[node.at] = value - departed[node.at];
  half_u_tt[node.at] = scale * (value - guess[node.at]);
}

// Where the flow leaves through a wall of given u, the wall's change is the jump of a layer that no node sees, and
// interpolation would carry it upstream. So it may depart from the next node's by twice the next difference at most.
template <int D> BRANCHY KERNEL limit_wall_change(const Block& b, Item item, const Index* nodes, double* change) {
  const auto node = node_at<D>(b, nodes[item.at]);
  Index inward = 0;
  AXES(a) inward += (exists(b, a, node.i[a] + 1) - exists(b, a, node.i[a] - 1)) * b.stride[a];
  const double next = change[node.at + inward], allowed = 2 * fabs(next - change[node.at + 2 * inward]);
  change[node.at] = clamp(change[node.at], next - allowed, next + allowed);
}
