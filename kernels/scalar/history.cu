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
