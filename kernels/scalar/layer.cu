// The interface values that ghost values are fitted through.

// A value is smooth if its rise is at most SMOOTH times the spread of the nodes about it, and sharp at twice that. One
// that gives way keeps SLOPE times the slope that those nodes show. On a parabola, rise over spread is at most 1, and
// the 27 nodes of 3D spread further. Both by trial, on the heat that a drifting air bubble keeps.
template <int D> constexpr double SMOOTH = D == 2 ? 1 : 0.7;
template <int D> constexpr double SLOPE = D == 2 ? 0.8 : 0.2;

// The closure is not monotone, so a value is first held to the range of its arm's two nodes and their neighbours,
// those across the interface divided by `ratio`. A flux jump widens that by twice its own effect, `offsets`.
//
// A value may also belong to a layer thinner than a cell, which its side's nodes do not see. A fit through it would
// spread that layer over whole cells at every step. Such a value stands out from its node by more than the nodes about
// that differ, and gives way to the node's own. `resolved` is the share that it keeps in any case.
template <int D>
BRANCHY KERNEL limit_values(const Block& b, Item item, const Index* nodes, const double* u, const int* kind,
                            const double* theta, const double* ratio /* optional */, const double* offsets,
                            const double* resolved /* optional */, const double* values, double* out) {
  const auto node = node_at<D>(b, nodes[item.at]);
  const double here = u[node.at], across = ratio ? 1 / ratio[item.at] : 1, kept = resolved ? resolved[item.at] : 1;
  const auto is_own = [&](Index at) { return !((kind[at] ^ kind[node.at]) & OUTSIDE); };
  double least = here, most = here;
  if (kept < 1) NO_UNROLL for (int code = 0; code < POWER<3, D>; ++code) {
    int offset[D];
    Index at;
    if (cube_offset(b, node, 1, code, offset, at) && is_own(at))
      least = min_of(least, u[at]), most = max_of(most, u[at]);
  }
  NO_UNROLL for (int arm = 0; arm < 2 * D; ++arm) {
    const Index entry = arm * item.count + item.at, step = direction(arm) * b.stride[arm / 2];
    double value = values[entry];
    if (arm_is_cut(b, node, arm, kind)) {
      const int a = arm / 2;
      const double far = u[node.at + step] * across;
      if (ratio && (value - here) * (value - far) > 0) {
        double low = here, high = here;
        NO_UNROLL for (int k = 0; k < 4 * D; ++k) {
          const int c = k / 4, ahead = k >> 1 & 1;
          const Index at = node.at + ahead * step + direction(k) * b.stride[c];
          if (!exists(b, c, node.i[c] + (c == a) * ahead * direction(arm) + direction(k))) continue;
          const double seen = is_own(at) ? u[at] : u[at] * across;
          low = min_of(low, seen), high = max_of(high, seen);
        }
        value = clamp(value, low - 2 * fabs(offsets[entry]), high + 2 * fabs(offsets[entry]));
      }
      if (kept < 1) {
        const Index back = node.at - 2 * step;
        const bool has_second = exists(b, a, node.i[a] - 2 * direction(arm)) && is_own(back + step) && is_own(back);
        const double second = has_second ? u[back] : here, rise = value - here;
        // In a body one node thick, only the opposite arm can vouch for a slope.
        const Index opposite = (arm ^ 1) * item.count + item.at;
        const double through = minmod(rise / theta[entry], (here - values[opposite]) / theta[opposite]);
        const double among_nodes = max_of(most, second) - min_of(least, second);
        const double spread = max_of(among_nodes, theta[opposite] < 1 ? fabs(through) : 0.0);
        const double room = SLOPE<D> * theta[entry] * spread;
        const double smooth = 2 - fabs(rise) / (SMOOTH<D> * spread + 1e-300);
        value -= (1 - clamp(smooth, kept, 1.0)) * (rise - clamp(rise, -room, room));
      }
    }
    out[entry] = value;
  }
}
