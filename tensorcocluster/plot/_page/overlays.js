// What is drawn over and beside a panel, on its axes `x` and `y`.

// Lines between more clusters than this would hide the cells, and so would lines around a thinner band.
const MOST_BOUNDARIES = 60, THINNEST_PIXELS = 4;

// Lines between the clusters, and a box around what was searched for, on the axes `x` and `y`.
function shapesOf(view, side, scale, bands, isRows, { x, y }) {
  if (side.mode === NO_MODE) return [];
  const refs = isRows ? { xref: `${x} domain`, yref: y } : { xref: x, yref: `${y} domain` };
  const corner = (cell, across) => (isRows ? `${across},${cell - 0.5}` : `${cell - 0.5},${across}`);
  const line = ({ start }) => `M${corner(start, 0)}L${corner(start, 1)}`;
  const thinnest = (THINNEST_PIXELS * (scale.high - scale.low)) / scale.pixels;
  const box = ({ start, end }) => {
    const padding = Math.max(0, thinnest - (end - start) / 2); // so that a thin slice shows inside its box
    return `${line({ start: start - padding })}L${corner(end + padding, 1)}L${corner(end + padding, 0)}Z`;
  };
  const isWide = ({ low, high }) => high - low >= thinnest;
  const isGrid = view.modes[side.mode].count === model.shape[side.mode];
  const boundaries = isGrid || bands.length > MOST_BOUNDARIES + 1 ? [] : bands.filter((band, i) => i > 0 && isWide(band) && isWide(bands[i - 1]));
  const found = runsOf(side.slices.map((slice) => view.modes[side.mode].isFound[slice])).filter(({ item }) => item);
  return [
    { name: "boundaries", path: boundaries.map(line).join(""), line: { color: isCentred ? "#222" : "white", width: 1.5 } },
    { name: "found", path: found.map(box).join(""), line: { color: FOUND_COLOUR, width: 2 } },
  ].filter(({ path }) => path).map((shape) => ({ type: "path", ...refs, ...shape }));
}

// The clusters' numbers go at the right of the rows and above the columns, with a line to each band.
function numberLabels(numbers, isRows, { x, y }) {
  return numbers.map(({ cluster, middle, shift }) => ({
    name: isRows ? "row cluster" : "column cluster", text: String(cluster), font: { size: NAME_SIZE },
    arrowhead: 0, arrowwidth: 1, arrowcolor: "#777", borderpad: 0,
    ...(isRows
      ? { xref: `${x} domain`, x: 1, yref: y, y: middle, ax: 10, ay: shift, xanchor: "left" }
      : { xref: x, x: middle, yref: `${y} domain`, y: 1, ax: shift, ay: -10, yanchor: "bottom" }),
  }));
}
