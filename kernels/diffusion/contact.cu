// The closure for a contact resistance, an insulator, or a surface with a flux law, with the outputs of closure.cu.
//
// A resistance ties the jump to the flux, so one side's tangential derivative no longer gives
// the other's. Each side's normal derivative at a crossing comes instead from its own
// least-squares quadratic, pinned to its value there.
#include "packet.cuh"
#include "diffusion/law.cuh"
#include "polynomial.cuh"

constexpr int CONTACT_REACH = 3;
constexpr double CONTACT_RADIUS = 2.6;  // cells: enough nodes for a quadratic on one side of a plane
// A fit's slope is trusted if its weights are this large against 1 / h, and this near to one sign. By trial.
constexpr double LEAST_SUM = 0.2, MOST_SPREAD = 8;
template <int D> constexpr int CONTACT_COLUMNS = D == 2 ? 29 : 123;  // the nodes within that reach

// Calls visit(column, offset, flat index) on the nodes in reach that exist. Column 0 is the node itself.
template <int D, typename Visit> INLINE void each_column(const Block& b, const Node<D>& node, Visit visit) {
  int column = 0;
  NO_UNROLL for (int code = 0; code < POWER<2 * CONTACT_REACH + 1, D>; ++code) {
    int offset[D], squared = 0;
    Index at;
    const bool found = cube_offset(b, node, CONTACT_REACH, code, offset, at);
    AXES(a) squared += offset[a] * offset[a];
    if (squared > CONTACT_REACH * CONTACT_REACH) continue;
    if (squared) ++column;
    if (found) visit(squared ? column : 0, offset, at);
  }
}

// Writes c so that the slope into `side` at the crossing is sum_j c[j] (u[j] - u at the crossing),
// and returns the sum of c. `away` is the unit normal that leads into that side.
// d gives likewise the fit's rise from the crossing, `theta` along the arm, to the point `target` along it.
template <int D>
NOINLINE double inward_slope(const Block& b, const Node<D>& node, const int* kind, int side, int arm, double theta,
                             double target, const double* away, double* c, double* d) {
  constexpr int N = TERMS<D, 2> - 1;
  const auto basis = [&](const int* offset, double* m) {
    double x[D], centre[D] = {};
    AXES(a) x[a] = (offset[a] - (a == arm / 2 ? direction(arm) * theta : 0)) / CONTACT_RADIUS;
    monomials<D, 2>(x, m);
    return fit_weight<D>(x, centre);
  };
  double normal[N][N] = {}, inverse[N][N], dual[N] = {}, rise[N] = {}, m[N + 1];
  each_column(b, node, [&](int, const int* offset, Index at) {
    const double weight = (kind[at] & OUTSIDE) == side ? basis(offset, m) : 0;
    if (weight > 0)
      for (int r = 0; r < N; ++r)
        for (int k = 0; k < N; ++k) normal[r][k] += weight * m[r + 1] * m[k + 1];
  });
  for (int r = 0; r < N; ++r) normal[r][r] += r < D ? 1e-10 : 1e-8;
  invert<N>(normal, inverse);
  for (int r = 0; r < N; ++r) AXES(a) dual[r] += inverse[r][a] * away[a] / (b.spacing[a] * CONTACT_RADIUS);
  double there[D];
  AXES(a) there[a] = a == arm / 2 ? direction(arm) * (target - theta) / CONTACT_RADIUS : 0;
  monomials<D, 2>(there, m);
  for (int r = 0; r < N; ++r)
    for (int k = 0; k < N; ++k) rise[r] += inverse[r][k] * m[k + 1];
  double sum = 0, spread = 0, reach = 0, scale = 0;
  each_column(b, node, [&](int column, const int* offset, Index at) {
    if ((kind[at] & OUTSIDE) != side) return;
    const double weight = basis(offset, m);
    c[column] = d[column] = 0;
    for (int r = 0; r < N; ++r) c[column] += weight * dual[r] * m[r + 1], d[column] += weight * rise[r] * m[r + 1];
    sum += c[column], spread += fabs(c[column]), reach += fabs(d[column]);
  });
  AXES(a) scale += fabs(away[a]) / b.spacing[a];
  if (target > 0 ? reach < MOST_SPREAD : sum > LEAST_SUM * scale && spread < MOST_SPREAD * sum) return sum;
  // Too few nodes, as in a sheet thinner than two cells: use the arm's own end node.
  const bool own = (kind[node.at] & OUTSIDE) == side;
  const Index nearest = own ? node.at : node.at + direction(arm) * b.stride[arm / 2];
  sum = 1 / (b.spacing[arm / 2] * max_of((own ? theta : 1 - theta) * fabs(away[arm / 2]), 0.01));
  each_column(b, node, [&](int column, const int*, Index at) {
    if ((kind[at] & OUTSIDE) == side) c[column] = at == nearest ? sum : 0, d[column] = column == 0;
  });
  return sum;
}

// By arm, the flux jump includes `sink` times the value on the node's own side.
template <int D>
BRANCHY KERNEL contact_closure(const Block& b, Item item, const Index* nodes, const int* kind, const double* theta,
                               const double* normal, const double* law, const double* sink /* optional */,
                               ClosureTables tables) {
  int* columns = tables.columns;
  double *weights = tables.weights, *response = tables.response, *value_weight = tables.value_weight;
  constexpr int ARMS = 2 * D, COLUMNS = CONTACT_COLUMNS<D>;
  const auto node = node_at<D>(b, nodes[item.at]);
  const Index m = item.count, me = item.at;
  const int side = kind[node.at] & OUTSIDE;
  tables.rough[me] = 0;
  for (int j = 0; j < COLUMNS; ++j) columns[j * m + me] = 0;
  for (int j = 0; j < ARMS * COLUMNS; ++j) weights[j * m + me] = 0;
  for (int j = 0; j < ARMS * ARMS; ++j) response[j * m + me] = 0;
  for (int k = 0; k < ARMS; ++k) value_weight[k * m + me] = 0;
  each_column(b, node, [&](int column, const int*, Index at) { columns[column * m + me] = int(at - node.at); });

  NO_UNROLL for (int k = 0; k < ARMS; ++k) {
    double* row = weights + Index(k) * COLUMNS * m + me;
    if (!arm_is_cut(b, node, k, kind)) {
      each_column(b, node, [&](int column, const int*, Index at) {
        if (at == node.at + direction(k) * b.stride[k / 2]) row[column * m] = 1;
      });
      continue;
    }
    const double own = law[(MU_OWN * ARMS + k) * m + me], other = law[(MU_OTHER * ARMS + k) * m + me];
    const double ratio = law[(RATIO * ARMS + k) * m + me], resistance = law[(RESISTANCE * ARMS + k) * m + me];
    double away[D], c[COLUMNS] = {}, d[COLUMNS] = {}, total = 0;
    AXES(a) away[a] = (side ? 1 : -1) * normal[(a * ARMS + k) * m + me];
    if (own == 0) {  // an insulator obeys no law, so its own fit goes on from the node to the crossing
      inward_slope(b, node, kind, side, k, 0, theta[k * m + me], away, c, d);
      for (int j = 1; j < COLUMNS; ++j) row[j * m] = d[j];
      continue;
    }
    const double near = own * inward_slope(b, node, kind, side, k, theta[k * m + me], 0, away, c, d);
    AXES(a) away[a] = -away[a];
    const double far =
        other > 0 ? other * inward_slope(b, node, kind, side ^ OUTSIDE, k, theta[k * m + me], 0, away, c, d) : 0;
    // The two inward fluxes add up to the flux jump, and the law gives the other side's value.
    const double series = 1 + far * resistance;
    const double robin = other < 0 ? resistance : sink ? sink[k * m + me] * (1 + series) / 2 : 0;
    const double unit = 1 / (near * series + far * ratio + robin);
    // The arm's end is the node's value plus the quadratic's rise, which vanishes with theta. The
    // crossing's own value would not, and a short arm's row would then lose the equation's other terms.
    each_column(b, node,
                [&](int column, const int*, Index at) { total += (kind[at] & OUTSIDE) == side ? d[column] : 0; });
    each_column(b, node, [&](int column, const int*, Index at) {
      const bool same = (kind[at] & OUTSIDE) == side;
      row[column * m] = total * unit * c[column] * (same ? own * series : other) - (same ? d[column] : 0);
    });
    row[0] = total * unit * (far * (1 - ratio) - robin);
    response[(k * ARMS + k) * m + me] = total * unit * (other < 0 ? 1 : -(1 + series) / 2);
    value_weight[k * m + me] = 2 * far / (1 + series);
  }
  NO_UNROLL for (int k = 0; k < ARMS; ++k) {  // an arm out of the box mirrors the one opposite
    if (exists(b, k / 2, node.i[k / 2] + direction(k))) continue;
    const double coefficient = law[(MU_OTHER * ARMS + k) * m + me], mirror = coefficient < 0 ? -1 : 1;
    for (int j = 0; j < COLUMNS; ++j)
      weights[(k * COLUMNS + j) * m + me] = mirror * weights[((k ^ 1) * COLUMNS + j) * m + me];
    response[(k * ARMS + (k ^ 1)) * m + me] = mirror * response[((k ^ 1) * ARMS + (k ^ 1)) * m + me];
    if (coefficient < 0 || law[(MU_OWN * ARMS + k) * m + me] == 0) continue;
    const double scale = 2 * theta[(k ^ 1) * m + me] * b.spacing[k / 2] / law[(MU_OWN * ARMS + k) * m + me];
    response[(k * ARMS + k) * m + me] = scale;
    weights[Index(k) * COLUMNS * m + me] -= coefficient * scale;
  }
}
