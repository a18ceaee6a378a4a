// The numbers in the pictures.

// How many slices each sampled one stands for. A sample has more than their share of small clusters.
const weights = modes.map((mode) => {
  const { finest } = model.levels[mode], parts = model.slices[mode].map((slice) => finest[slice]);
  const inAll = tally(finest), inSample = tally(parts);
  return parts.map((part) => inAll.get(part) / inSample.get(part));
});

// Each label's rank among those that occur.
function ranks(labels) {
  const rankOf = new Map([...new Set(labels)].sort((a, b) => a - b).map((label, rank) => [label, rank]));
  return labels.map((label) => rankOf.get(label));
}

// For a flat tensor that has place i of a mode at `indices[mode][i]`, each place's offset, and the size.
function offsetsOf(indices) {
  const shape = indices.map((each) => Math.max(...each) + 1);
  const stride = (mode) => shape.slice(mode + 1).reduce((a, b) => a * b, 1);
  const strides = modes.map(stride);
  return { offsets: indices.map((each, mode) => each.map((index) => index * strides[mode])), size: stride(-1) };
}

// A tensor over the sample: its entry is `flat` at the sum of its places' `offsets`.
const tensorOf = (flat, indices) => ({ flat, ...offsetsOf(indices) });
const data = values && tensorOf(values, lengths.map(range));

function fittedTensor(view) {
  const clusters = view.modes.map(({ sampledLabels }) => ranks(sampledLabels));
  if (!view.isCut) return tensorOf(unpack(view.point.means), clusters);
  return blockMeans(data ?? fittedTensor(viewOf(FIRST_STATE)), clusters);
}

// What the values of `fittedTensor` are.
function meaningOfFit(view) {
  if (!view.isCut) return view.point.isShrunken ? "shrunken centroid" : "block mean";
  if (!data) return "averaged fitted value";
  return modes.some(isSampled) ? "estimated block mean" : "block mean";
}

function blockMeans(source, clusters) {
  const { offsets, size } = offsetsOf(clusters);
  const sums = new Float64Array(size), totals = new Float64Array(size);
  const visit = (mode, entry, block, weight) => {
    if (mode < modes.length) {
      offsets[mode].forEach((offset, place) =>
        visit(mode + 1, entry + source.offsets[mode][place], block + offset, weight * weights[mode][place]));
    } else if (!Number.isNaN(source.flat[entry])) {
      sums[block] += weight * source.flat[entry];
      totals[block] += weight;
    }
  };
  visit(0, 0, 0, 1);
  return { flat: sums.map((each, block) => each / totals[block]), offsets };
}

// The places along one side of the pictures, with each cluster in one piece.
function sideOf(view, mode) {
  if (mode === NO_MODE) return { mode, places: [0], slices: [], labels: [] };
  const labels = view.modes[mode].sampledLabels;
  const turnOf = new Map([...new Set(labels)].map((label, turn) => [label, turn]));
  const places = range(labels.length).sort((a, b) => turnOf.get(labels[a]) - turnOf.get(labels[b]) || a - b);
  return { mode, places, slices: places.map((place) => model.slices[mode][place]), labels: places.map((place) => labels[place]) };
}

function selectedPlaces(view, mode) {
  const { selection, sampledLabels } = view.modes[mode], [kind, which] = selection.split(" ");
  const isSelected = (place) => kind === "mean" || (kind === "slice" ? place : sampledLabels[place]) === Number(which);
  return range(lengths[mode]).filter(isSelected);
}

// The matrix of means over the selected slices of the modes that are not shown. Null is missing.
function matrixOf({ flat, offsets }, view, [rows, columns]) {
  let layers = [{ offset: 0, weight: 1 }];
  for (const mode of modes.filter((each) => !view.state.shown.includes(each))) {
    const places = selectedPlaces(view, mode);
    layers = layers.flatMap(({ offset, weight }) =>
      places.map((place) => ({ offset: offset + offsets[mode][place], weight: weight * weights[mode][place] })));
  }
  return rows.places.map((row) => columns.places.map((column) => {
    const start = offsets[rows.mode][row] + (columns.mode === NO_MODE ? 0 : offsets[columns.mode][column]);
    let weighted = 0, total = 0;
    for (const { offset, weight } of layers) {
      if (Number.isNaN(flat[start + offset])) continue;
      weighted += weight * flat[start + offset];
      total += weight;
    }
    return total ? weighted / total : null;
  }));
}
