// The reader's choices, and what follows from them. No other script reads a choice from a control.

const NO_MODE = -1; // the columns of a vector
const FIRST_STATE = {
  point: model.chosen, // the point of the path
  counts: fit.counts, // at the fit's point, other counts than its own are cuts
  shown: [model.longestModes[0], model.longestModes[1] ?? NO_MODE], // the rows and the columns
  selections: modes.map(() => null), // of a mode that is not shown: "cluster 2", "slice 5" or "mean"
  search: "",
  zoom: [null, null], // the ranges of the rows and the columns
  tool: null, // what dragging does, once the reader has chosen it
};

// The state is kept in the browser's history, so that Back finds the page as it was left.
// The file may have been replaced since, by the page of another model.
function rememberedState() {
  const isOurs = history.state?.fingerprint === document.body.dataset.fingerprint;
  return isOurs ? history.state.state : FIRST_STATE;
}

function remember(state) {
  try {
    history.replaceState({ fingerprint: document.body.dataset.fingerprint, state }, "");
  } catch {
    // Some browsers refuse frequent calls. Back then opens an earlier state, which is still one state.
  }
}

const findingsAt = (counts) => model.cutFindings[counts.join()];

// A mode's markers at levels that Python did not describe together. Those from when only this mode
// had moved still hold, unless they name a cluster of another mode.
function markersOfSlices(mode, count) {
  const marks = findingsAt(fit.counts.map((own, each) => (each === mode ? count : own)))?.marks?.[mode];
  const withoutClusters = ([cluster, phrases]) => [cluster, phrases.filter(([, namesCluster]) => !namesCluster)];
  return marks && Object.fromEntries(Object.entries(marks).map(withoutClusters));
}

// The chosen slices of a mode that is not shown. A cluster that is not in the sample gives way to the largest.
function validSelection(selection, labels, sampledLabels) {
  const [kind, which] = selection?.split(" ") ?? ["cluster"];
  if (kind !== "cluster" || sampledLabels.includes(Number(which))) return selection;
  const sizes = tally(labels);
  return `cluster ${[...new Set(sampledLabels)].sort((a, b) => sizes.get(b) - sizes.get(a) || a - b)[0]}`;
}

// Everything that the page shows or downloads is drawn from this.
function viewOf(state) {
  const point = model.points[state.point], isOnPath = point !== fit;
  const isCut = state.counts.some((count, mode) => count !== point.counts[mode]);
  const findings = isOnPath ? model.pathFindings[state.point] : findingsAt(state.counts);
  const query = state.search.trim().toLowerCase();
  const ofMode = (mode) => {
    const { counts, cuts, finest, notes, evidence } = model.levels[mode], count = state.counts[mode];
    const level = counts.indexOf(count);
    const labels = isOnPath ? point.labels[mode] : finest.map((part) => cuts[level][part]);
    const sampledLabels = model.slices[mode].map((slice) => labels[slice]);
    return {
      count,
      labels,
      sampledLabels,
      notes: isOnPath ? point.modeNotes[mode] : notes[level],
      evidence: isOnPath ? undefined : evidence[count],
      marks: findings?.marks?.[mode] ?? (isOnPath ? undefined : markersOfSlices(mode, count)),
      selection: validSelection(state.selections[mode], labels, sampledLabels),
      isFound: names[mode].map((name) => query !== "" && name.toLowerCase().includes(query)),
    };
  };
  return { state, point, isOnPath, isCut, findings, query, modes: modes.map(ofMode) };
}
