// Gives a Dirichlet wall's nodes their values. One whose characteristic is `entering` the box has no past in it,
// and takes the change that was seen one cell within. With `last`, the mark is then removed.
template <int D>
BRANCHY KERNEL impose_wall(const Block& b, Item item, const Index* nodes, const double* values, int last,
                           bool* entering /* optional */, double* departed, double* guess) {
  const Index at = nodes[item.at], later = nodes[min_of(item.at + 16, item.count - 1)];
  PREFETCH(departed + later), PREFETCH(guess + later);
  if (entering && entering[at]) departed[at] = values[item.at] - guess[at] + departed[at], entering[at] = !last;
  guess[at] = values[item.at];
}
