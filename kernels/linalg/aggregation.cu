// Multigrid by aggregation, on a network of conductances. An aggregate is a set of nodes in one box of the grid that
// strong edges connect, so that two pores in a box stay apart, and a thin neck keeps its conductance.

// Compressed rows. Without `starts` it is the grid itself, whose conductance[a] joins a node to the next along axis a.
struct Graph {
  const int* starts /* optional */; const int* columns /* optional */; const double* conductance; const double* mass;
};
// A node's box is negative if it joins no aggregate: a wall, another rank's node, or one that smoothing alone solves.
struct Boxes { int* box; double* strongest; };

constexpr double STRONG = 0.15;  // of the greatest conductance at either end. By trial, on random images
constexpr double DOMINANT = 2;   // mass over conductance: each sweep then gains a factor of three

template <int D, typename Visit> INLINE void each_edge(const Block& b, const Graph& g, Index i, Visit visit) {
  if (g.starts) {
    for (int e = g.starts[i]; e < g.starts[i + 1]; ++e) visit(Index(g.columns[e]), g.conductance[e]);
  } else {
    AXES(a) {
      const double* face = g.conductance + a * b.size + i;
      visit(i - b.stride[a], face[-b.stride[a]]), visit(i + b.stride[a], face[0]);
    }
  }
}

// A node's `origin` is one of the grid's nodes in it. Boxes span 2^s nodes, with s in a byte of `sizes` per axis.
template <int D>
BRANCHY KERNEL find_boxes(const Block& b, Item item, Graph graph, const int* origin /* optional */, int sizes,
                          Boxes out) {
  const auto node = node_at<D>(b, origin ? origin[item.at] : item.at);
  bool covered = true;
  Index box = 0;
  AXES(a) {
    const int s = sizes >> 8 * a & 255;
    covered &= (node.i[a] >= b.begin[a]) & (node.i[a] < b.end[a]);
    box += (((node.i[a] + b.first[a]) >> s) - ((b.begin[a] + b.first[a]) >> s)) * b.stride[a];
  }
  double most = 0, sum = 0;
  if (covered) each_edge<D>(b, graph, item.at, [&](Index, double c) { most = max_of(most, c), sum += c; });
  out.box[item.at] = graph.mass[item.at] < DOMINANT * sum ? int(box) : -1;
  out.strongest[item.at] = most;
}

INLINE bool is_strong(const Boxes& boxes, Index i, Index j, double c) {
  return (boxes.box[j] == boxes.box[i]) & (c > STRONG * max_of(boxes.strongest[i], boxes.strongest[j]));
}

// One round of giving each node the least label of its aggregate.
template <int D>
BRANCHY KERNEL join_strong(const Block& b, Item item, Graph graph, Boxes boxes, const int* label, int* out) {
  int least = label[label[item.at]];
  if (boxes.box[item.at] >= 0)
    each_edge<D>(b, graph, item.at, [&](Index j, double c) {
      least = min_of(least, is_strong(boxes, item.at, j, c) ? label[j] : least);
    });
  out[item.at] = least;
}

// The best neighbour, in any box, of a node that is left alone; or the node itself.
template <int D> INLINE Index partner(const Block& b, const Graph& graph, const Boxes& boxes,
                                      const int* label, Index me) {
  const auto is_single = [&](Index i) {
    bool single = label[i] == i;
    if (single) each_edge<D>(b, graph, i, [&](Index j, double c) { single &= !is_strong(boxes, i, j, c); });
    return single;
  };
  Index best = me;
  double most = 2 * STRONG * boxes.strongest[me];
  if (is_single(me))
    each_edge<D>(b, graph, me, [&](Index j, double c) {  // the margin keeps rounding from choosing between equals
      if (boxes.box[j] >= 0 && c > most * (1 + 1e-6) && (j < me || !is_single(j))) most = c, best = j;
    });
  return best;
}

// Such a node joins its partner, if that stays. It cannot bridge two aggregates, since it joins just one.
template <int D>
BRANCHY KERNEL attach_singles(const Block& b, Item item, Graph graph, Boxes boxes, const int* label, int* out) {
  const Index me = item.at, best = boxes.box[me] >= 0 && label[me] == me ? partner<D>(b, graph, boxes, label, me) : me;
  out[me] = boxes.box[me] < 0 ? -1 : label[best != me && partner<D>(b, graph, boxes, label, best) == best ? best : me];
}

// Walks each aggregate from its root, through a list in `next`, which is -1 before and after. It counts the members
// into `out` or, given where each aggregate's start, lists them in order.
template <int D>
BRANCHY KERNEL find_members(const Block& b, Item item, Graph graph, const Index* roots, const int* aggregate,
                            const int* first /* optional */, int* next, int* out) {
  const int root = int(roots[item.at]);
  int last = next[root] = root, found = 0;
  for (int i = root;; i = next[i]) {
    each_edge<D>(b, graph, i, [&](Index j, double) {
      if (aggregate[j] == item.at && next[j] < 0) next[last] = next[j] = int(j), last = int(j);
    });
    if (i == last) break;
  }
  for (int i = root, before = -1; before != last; ++found) {
    if (first) {
      int *list = out + first[item.at], k = found;
      for (; k > 0 && list[k - 1] > i; --k) list[k] = list[k - 1];
      list[k] = i;
    }
    before = i, i = next[i], next[before] = -1;
  }
  if (!first) out[item.at] = found;
}

struct Members { const int* first; const int* nodes; };  // of each aggregate, as compressed rows

// For each aggregate: its members' edges to other aggregates, and its mass, with the edges to nodes that have none.
template <int D>
BRANCHY KERNEL count_edges(const Block& b, Item item, Graph graph, Members members, const int* aggregate, int* edges,
                           double* mass) {
  int found = 0;
  double sum = 0;
  for (int m = members.first[item.at]; m < members.first[item.at + 1]; ++m) {
    const int i = members.nodes[m];
    sum += graph.mass[i];
    each_edge<D>(b, graph, i, [&](Index j, double c) {
      sum += aggregate[j] < 0 ? c : 0;
      found += (aggregate[j] >= 0) & (aggregate[j] != aggregate[i]) & (c > 0);
    });
  }
  edges[item.at] = found, mass[item.at] = sum;
}

// Galerkin's coarse row: those edges added up by aggregate, in order. The rest of the row's `room` keeps its values.
template <int D>
BRANCHY KERNEL merge_edges(const Block& b, Item item, Graph graph, Members members, const int* aggregate,
                           const Index* room, int* edges, int* columns, double* conductance) {
  int found = 0, *to = columns + room[item.at];
  double* sums = conductance + room[item.at];
  for (int m = members.first[item.at]; m < members.first[item.at + 1]; ++m) {
    const int i = members.nodes[m];
    each_edge<D>(b, graph, i, [&](Index j, double c) {
      const int other = aggregate[j];
      if (other < 0 || other == aggregate[i] || !(c > 0)) return;
      int k = 0;
      while (k < found && to[k] < other) ++k;
      if (k == found || to[k] != other) {
        for (int l = found++; l > k; --l) to[l] = to[l - 1], sums[l] = sums[l - 1];
        to[k] = other, sums[k] = 0;
      }
      sums[k] += c;
    });
  }
  edges[item.at] = found;
}

template <int D> BRANCHY KERNEL graph_diagonal(const Block& b, Item item, Graph graph, double* diagonal) {
  double sum = graph.mass[item.at];
  each_edge<D>(b, graph, item.at, [&](Index, double c) { sum += c; });
  diagonal[item.at] = sum > 0 ? sum : 1e300;  // a whole pore that nothing holds takes no correction
}

// gain (keep x + weight (rhs - A x)), with each row of A divided by its diagonal, as in stencil.cu.
template <int D>
BRANCHY KERNEL graph_sweep(const Block& b, Item item, Graph graph, const double* diagonal, const double* x,
                           const double* rhs, double keep, double weight, const double* gain /* optional */,
                           double* out) {
  const double here = x[item.at];
  double product = graph.mass[item.at] * here;
  for (int e = graph.starts[item.at]; e < graph.starts[item.at + 1]; ++e)
    product += graph.conductance[e] * (here - x[graph.columns[e]]);
  out[item.at] = (gain ? gain[item.at] : 1) * (keep * here + weight * (rhs[item.at] - product / diagonal[item.at]));
}

template <int D>
BRANCHY KERNEL sum_members(const Block& b, Item item, Members members, const double* residual, const double* diagonal,
                           double* out) {
  double sum = 0;
  for (int m = members.first[item.at]; m < members.first[item.at + 1]; ++m) sum += residual[members.nodes[m]];
  out[item.at] = sum / diagonal[item.at];
}

template <int D>
BRANCHY KERNEL add_aggregates(const Block& b, Item item, const int* aggregate, const double* error, double factor,
                              double* x) {
  if (aggregate[item.at] >= 0) x[item.at] += factor * error[aggregate[item.at]];
}
