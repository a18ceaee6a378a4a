// What is written along a side of the pictures: the slices' names and the clusters' numbers.
// A `scale` has the range of cells in view, from `low` to `high`, and its length in `pixels`.

const NAME_SIZE = 11, LINE_PIXELS = 13;
const FOUND_COLOUR = "#00a000", FOUND_PIXELS = 9;
// The members of a cluster of up to this many slices are named before any others.
const SMALL_CLUSTER = 3;

const pixelOf = ({ low, high, pixels }, cell) => ((cell - low) / (high - low)) * pixels;
const cellsInView = (side, { low, high }) => range(side.slices.length).filter((cell) => low <= cell && cell <= high);

function shortened(text, longest) {
  const letters = [...text], half = Math.floor(longest / 2);
  // Names that share a long beginning usually differ at the end.
  return letters.length > longest ? `${letters.slice(0, half).join("")}…${letters.slice(1 - half).join("")}` : text;
}

const ruler = document.createElement("canvas").getContext("2d");
ruler.font = `bold ${NAME_SIZE}px ${getComputedStyle(document.body).fontFamily}`;

// The pixels of the widest text in a side's margin. The names of the other side's bars go there too.
function widestName({ mode, slices }, other, longest) {
  const texts = [...slices.map((slice) => names[mode][slice]), ...annotationsOf(other).map(({ name }) => name)];
  return Math.max(0, ...texts.map((text) => ruler.measureText(shortened(text, longest)).width));
}

// The runs of equal items, each from its first cell to just past its last.
function runsOf(items) {
  const starts = range(items.length).filter((cell) => cell === 0 || items[cell] !== items[cell - 1]);
  return starts.map((start, i) => ({ item: items[start], start, end: starts[i + 1] ?? items.length }));
}

// As many cells as have room for a name: what was searched for, then small clusters, then others evenly.
function namedCells(view, side, scale) {
  const inView = cellsInView(side, scale), { labels, isFound } = view.modes[side.mode], sizes = tally(labels);
  const step = Math.ceil((LINE_PIXELS * (scale.high - scale.low)) / scale.pixels);
  const found = inView.filter((cell) => isFound[side.slices[cell]]);
  const wanted = [
    ...found.filter((cell) => names[side.mode][side.slices[cell]].toLowerCase() === view.query),
    ...found,
    ...inView.filter((cell) => sizes.get(side.labels[cell]) <= SMALL_CLUSTER),
    ...inView,
  ];
  const named = [];
  for (const cell of wanted) if (named.every((other) => Math.abs(other - cell) >= step)) named.push(cell);
  return named.sort((a, b) => a - b);
}

function axisOf(view, side, scale, longest) {
  const plain = { showgrid: false, zeroline: false, tickfont: { size: NAME_SIZE } };
  if (side.mode === NO_MODE) return { ...plain, tickvals: [] };
  const named = namedCells(view, side, scale), inView = cellsInView(side, scale).length;
  const ticktext = named.map((cell) => {
    const slice = side.slices[cell], text = literal(shortened(names[side.mode][slice], longest));
    return view.modes[side.mode].isFound[slice] ? `<span style="color:${FOUND_COLOUR};font-weight:bold">${text}</span>` : text;
  });
  const thinned = named.length < inView ? ` (${named.length} of ${grouped(inView)} named)` : "";
  const title = { text: literal(model.dims[side.mode]) + thinned, font: { size: 13 }, standoff: 6 };
  return { ...plain, tickvals: named, ticktext, ticks: "outside", ticklen: 3, ticklabelstandoff: FOUND_PIXELS - 3, title };
}

// Move rising positions apart until they are `gap` from each other, and keep them within `length`.
function spread(positions, gap, length) {
  const forwards = [...positions], backwards = [...positions], last = positions.length - 1;
  for (let i = 1; i <= last; i++) {
    forwards[i] = Math.max(forwards[i], forwards[i - 1] + gap);
    backwards[last - i] = Math.min(backwards[last - i], backwards[last - i + 1] - gap);
  }
  return forwards.map((each, i) => clamp((each + backwards[i]) / 2, i * gap, length - (last - i) * gap));
}

// The clusters in view. The widest get numbers, each `shift` pixels from the `middle` of its band.
function bandsOf(side, scale, gap) {
  const bands = runsOf(side.labels)
    .map(({ item, start, end }) => ({ cluster: item, start, low: Math.max(start - 0.5, scale.low), high: Math.min(end - 0.5, scale.high) }))
    .filter(({ low, high }) => low < high);
  const widest = [...bands].sort((a, b) => b.high - b.low - (a.high - a.low)).slice(0, Math.floor(scale.pixels / gap));
  // Numbers on a few of very many equal bands would crowd at one end, far from their bands.
  const isCrowded = bands.length > 2 * widest.length;
  const kept = isCrowded ? widest.filter(({ low, high }) => pixelOf(scale, high) - pixelOf(scale, low) >= gap) : widest;
  const middles = kept.sort((a, b) => a.start - b.start).map(({ low, high }) => (low + high) / 2);
  const places = spread(middles.map((middle) => pixelOf(scale, middle)), gap, scale.pixels);
  const numbers = kept.map(({ cluster }, i) => ({ cluster, middle: middles[i], shift: places[i] - pixelOf(scale, middles[i]) }));
  return { bands, numbers };
}
