// What is drawn over and beside a panel.

// Lines between more clusters than this would hide the cells, and so would lines closer than this.
const MOST_BOUNDARIES = 60, THINNEST_PIXELS = 4;
// In pixels: an annotation's bar, with the gap before it.
const BAR_PIXELS = 16, BAR_GAP = 3;

// An `edge` is one side of one panel: its `side`, `scale`, `isRows`, the axes `x` and `y`, and in
// pixels the panel's `depth` and that of the `bars` beyond it. A point on an edge is at a cell, and
// some pixels across from the names.
const cellsIn = ({ low, high, pixels }, length) => (length * (high - low)) / pixels;
const pointOf = ({ isRows, depth }, cell, across) => (isRows ? `${across / depth},${cell}` : `${cell},${across / depth}`);
const lineOf = (edge, cell, from, to) => `M${pointOf(edge, cell, from)}L${pointOf(edge, cell, to)}`;
const boxOf = (edge, low, high, from, to) => `${lineOf(edge, low, from, to)}L${pointOf(edge, high, to)}L${pointOf(edge, high, from)}Z`;

function shapeOf({ isRows, x, y }, pieces, style) {
  const refs = isRows ? { xref: `${x} domain`, yref: y } : { xref: x, yref: `${y} domain` };
  return pieces.length ? [{ type: "path", ...refs, path: pieces.join(""), line: { width: 0 }, ...style }] : [];
}

// A line at each end of a wide band. Those on either side of a thin band become one.
function boundaryShapes(view, edge, bands) {
  const { side: { mode }, scale } = edge, thinnest = cellsIn(scale, THINNEST_PIXELS), places = [];
  if (view.modes[mode].count === model.shape[mode] || bands.length > MOST_BOUNDARIES + 1) return [];
  const isWide = ({ low, high }) => high - low >= thinnest;
  for (const [i, band] of bands.slice(1).entries()) {
    if ((isWide(band) || isWide(bands[i])) && band.low - (places.at(-1) ?? -Infinity) >= thinnest) places.push(band.low);
  }
  const lines = places.map((cell) => lineOf(edge, cell, 0, edge.depth));
  const acrossBars = edge.bars ? places.map((cell) => lineOf(edge, cell, edge.depth, edge.depth + edge.bars)) : [];
  return [
    ...shapeOf(edge, lines, { name: "boundaries", line: { color: isCentred ? "#222" : "white", width: 1.5 } }),
    ...shapeOf(edge, acrossBars, { name: "boundaries of bars", line: { color: "#222", width: 1 } }),
  ];
}

// What was searched for is marked between the panel and the names, where it hides no data.
function foundShapes(view, edge) {
  const { side, scale } = edge;
  const runs = runsOf(side.slices.map((slice) => view.modes[side.mode].isFound[slice])).filter(({ item }) => item);
  // Marks are widened so that they can be seen, but less if they are many, or they would run together.
  const thinnest = cellsIn(scale, clamp(scale.pixels / (10 * runs.length), 1, THINNEST_PIXELS));
  const boxes = runs.map(({ start, end }) => {
    const padding = Math.max(0, thinnest - (end - start)) / 2;
    return boxOf(edge, start - 0.5 - padding, end - 0.5 + padding, -1, -FOUND_PIXELS);
  });
  return shapeOf(edge, boxes, { name: "found", fillcolor: FOUND_COLOUR });
}

// The pixels across at which an annotation's bar starts and ends.
function barSpan({ side, depth, bars }, index) {
  const each = bars / annotationsOf(side).length;
  return [depth + index * each + Math.min(BAR_GAP, each / 4), depth + (index + 1) * each];
}

// One shape for each colour of each bar.
function barShapes(edge) {
  return annotationsOf(edge.side).flatMap(({ shades, palette }, index) => {
    const boxes = new Map();
    for (const { item, start, end } of runsOf(edge.side.slices.map((slice) => palette[shades[slice]]))) {
      if (!boxes.has(item)) boxes.set(item, []);
      boxes.get(item).push(boxOf(edge, start - 0.5, end - 0.5, ...barSpan(edge, index)));
    }
    return [...boxes].flatMap(([fillcolor, own]) => shapeOf(edge, own, { name: `bar ${index}`, fillcolor }));
  });
}

// A bar is named under the rows, or at the left of the columns.
function barLabels(edge, longest) {
  const { isRows, x, y, depth, bars, side } = edge, size = clamp(bars / annotationsOf(side).length - 1, 1, NAME_SIZE);
  return annotationsOf(side).map(({ name }, index) => {
    const shift = sum(barSpan(edge, index)) / 2 - depth;
    return {
      name: "bar", text: literal(shortened(name, longest)), font: { size }, showarrow: false, borderpad: 0, xref: `${x} domain`, yref: `${y} domain`,
      ...(isRows
        ? { x: 1, y: 0, xshift: shift, yshift: -3, xanchor: "center", yanchor: "top", textangle: -90 }
        : { x: 0, y: 1, xshift: -3, yshift: shift, xanchor: "right", yanchor: "middle" }),
    };
  });
}

// The clusters' numbers go at the right of the rows and above the columns, with a line to each band.
function numberLabels({ isRows, x, y, bars }, numbers) {
  return numbers.map(({ cluster, middle, shift }) => ({
    name: isRows ? "row cluster" : "column cluster", text: String(cluster), font: { size: NAME_SIZE },
    arrowhead: 0, arrowwidth: 1, arrowcolor: "#777", borderpad: 0,
    ...(isRows
      ? { xref: `${x} domain`, x: 1, xshift: bars, yref: y, y: middle, ax: 10, ay: shift, xanchor: "left" }
      : { xref: x, x: middle, yref: `${y} domain`, y: 1, yshift: bars, ax: shift, ay: -10, yanchor: "bottom" }),
  }));
}
