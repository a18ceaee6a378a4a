// The pictures of the data and the fit.

const PLOTLY_CONFIG = { displaylogo: false, showTips: false, modeBarButtons: [["toImage", "zoom2d", "pan2d", "autoScale2d"]] };
const PHONE = matchMedia("(max-width: 699px)"), FINGER = matchMedia("(pointer: coarse)");
// Where a finger drags, that scrolls the page until the reader chooses a tool.
const isTouched = () => PHONE.matches || FINGER.matches;

// Where the panels lie, in pixels from the top left: side by side, or on a phone one above the other.
function frameOf(panelCount, [rows, columns]) {
  const isStacked = PHONE.matches, longest = isStacked ? 12 : 24, width = element("maps").clientWidth;
  const left = widestName(rows, columns, longest) + 29 + FOUND_PIXELS, below = widestName(columns, rows, longest) + 33 + FOUND_PIXELS;
  // Many bars get thinner, so that they leave room for the data.
  const mostBars = [width / (isStacked ? 5 : 5 * panelCount), Infinity];
  const bars = [rows, columns].map((side, i) => Math.min(BAR_PIXELS * annotationsOf(side).length, mostBars[i]));
  const above = 52 + bars[1], rowNumbers = 36 + bars[0], colourBar = isStacked ? 70 : 90, toolbar = 22;
  const panelHeight = isStacked ? 300 : Math.max(320, innerHeight - 280, rows.places.length <= 60 ? rows.places.length * LINE_PIXELS + 1 : 0);
  const panelWidth = isStacked ? width - left - rowNumbers : (width - left - colourBar) / panelCount - rowNumbers;
  const storey = above + panelHeight + below;
  const corners = range(panelCount).map((i) => ({
    left: left + (isStacked ? 0 : i * (panelWidth + rowNumbers)),
    top: toolbar + above + (isStacked ? i * storey : 0),
  }));
  const height = toolbar + (isStacked ? panelCount * storey + colourBar : storey);
  const margin = {
    l: left, t: corners[0].top, autoexpand: false,
    r: width - corners.at(-1).left - panelWidth, b: height - corners.at(-1).top - panelHeight,
  };
  return { isStacked, longest, width, height, margin, below, bars, panelWidth, panelHeight, corners };
}

function colourAxis({ isStacked, width, height, margin, below, bars }) {
  const title = { text: literal(shortened(model.quantity, isStacked ? 44 : 70)), font: { size: 12 } };
  const place = isStacked
    ? { orientation: "h", y: -below / (height - margin.t - margin.b), yanchor: "top", ypad: 0, title: { ...title, side: "bottom" } }
    : { x: 1 + bars[0] / (width - margin.l - margin.r), xpad: 40, title: { ...title, side: "right" } };
  return {
    colorscale: isCentred ? [[0, "#2166ac"], [0.5, "#f7f7f7"], [1, "#b2182b"]] : "Viridis",
    cmin: model.limits[0],
    cmax: model.limits[1],
    colorbar: { thickness: 14, exponentformat: "e", ...place },
  };
}

// All that the pictures show of a view.
function pictureOf(view) {
  const sides = view.state.shown.map((mode) => sideOf(view, mode));
  const meaning = meaningOfFit(view);
  const panels = [
    data && { name: "data", title: "data", label: "data", z: matrixOf(data, view, sides) },
    { name: "fit", title: `fit: ${meaning}s`, label: `fit (${meaning})`, z: matrixOf(fittedTensor(view), view, sides) },
  ].filter(Boolean);
  const frame = frameOf(panels.length, sides);
  const scales = sides.map(({ places }, i) => {
    const [low, high] = view.state.zoom[i] ?? [-0.5, places.length - 0.5];
    return { low, high, pixels: i ? frame.panelWidth : frame.panelHeight };
  });
  const numberWidth = 5 + 7 * String((view.modes[sides[1].mode]?.count ?? 1) - 1).length;
  const clusters = sides.map((side, i) => bandsOf(side, scales[i], i ? numberWidth : LINE_PIXELS));
  return { view, sides, panels, frame, scales, clusters };
}

function drawMaps({ view, sides, panels, frame, scales, clusters }) {
  const { isStacked, width, height, margin, panelWidth, panelHeight } = frame;
  const [rowAxis, columnAxis] = sides.map((side, i) => axisOf(view, side, scales[i], frame.longest));
  const layout = {
    width, height, margin, plot_bgcolor: "#ccc", shapes: [], annotations: [], coloraxis: colourAxis(frame),
    font: { family: getComputedStyle(document.body).fontFamily }, hovermode: false,
    dragmode: view.state.tool ?? (isTouched() ? false : "zoom"),
  };
  const across = (pixel) => clamp((pixel - margin.l) / (width - margin.l - margin.r), 0, 1);
  const up = (pixel) => clamp(1 - (pixel - margin.t) / (height - margin.t - margin.b), 0, 1);
  const traces = panels.map(({ name, title, z }, index) => {
    const suffix = index ? "2" : "", x = `x${suffix}`, y = `y${suffix}`, { left, top } = frame.corners[index];
    layout[`xaxis${suffix}`] = {
      ...columnAxis, tickangle: -90, anchor: y, domain: [across(left), across(left + panelWidth)],
      range: [scales[1].low, scales[1].high], ...(index && { matches: "x" }),
    };
    layout[`yaxis${suffix}`] = {
      ...rowAxis, anchor: x, domain: [up(top + panelHeight), up(top)],
      range: [scales[0].high, scales[0].low], ...(index && { matches: "y", visible: isStacked }),
    };
    layout.annotations.push({ name: "title", text: title, xref: `${x} domain`, yref: `${y} domain`, x: 0.5, y: 1, yshift: 26 + frame.bars[1], yanchor: "bottom", showarrow: false, font: { size: 15 } });
    sides.forEach((side, i) => {
      if (side.mode === NO_MODE) return;
      const edge = { side, scale: scales[i], isRows: i === 0, x, y, depth: scales[1 - i].pixels, bars: frame.bars[i] };
      layout.shapes.push(...barShapes(edge), ...boundaryShapes(view, edge, clusters[i].bands), ...foundShapes(view, edge));
      layout.annotations.push(...numberLabels(edge, clusters[i].numbers));
      // Beside the first panel, the second has no room for the names of the columns' bars.
      if (edge.isRows || isStacked || index === 0) layout.annotations.push(...barLabels(edge, frame.longest));
    });
    return { type: "heatmap", name, z, xaxis: x, yaxis: y, coloraxis: "coloraxis" };
  });
  // Plotly takes one tap for a double click, which would undo the zoom and hide the tip.
  return Plotly.react("maps", traces, layout, { ...PLOTLY_CONFIG, doubleClick: isTouched() ? false : "autosize" });
}

// What the pictures leave out, in sentences.
function omissions({ view, sides, scales, clusters }) {
  const unsampled = modes.map((mode) => {
    const { count, sampledLabels } = view.modes[mode], lacking = count - new Set(sampledLabels).size;
    return lacking && `The sample lacks ${grouped(lacking)} of the ${grouped(count)} clusters of ${model.dims[mode]}. The CSV has all.`;
  });
  const crowded = sides.flatMap((side, i) => {
    const { bands, numbers } = clusters[i], dim = model.dims[side.mode];
    return [
      numbers.length < bands.length && `There is room to number ${numbers.length} of the ${grouped(bands.length)} clusters of ${dim} in view: zoom in for more.`,
      cellsInView(side, scales[i]).length > scales[i].pixels * devicePixelRatio && `${dim} has more slices than pixels here: zoom in to see each.`,
    ];
  });
  return [...unsampled, ...crowded].filter(Boolean);
}

// The zoom after Plotly's `relayout` event, kept within the cells.
function zoomAfter(changes, { sides }) {
  if (Object.keys(changes).some((key) => key.endsWith("autorange"))) return FIRST_STATE.zoom;
  return ["yaxis", "xaxis"].map((axis, i) => {
    const [low, high] = [...element("maps").layout[axis].range].sort((a, b) => a - b), length = sides[i].places.length;
    const span = Math.min(high - low, length), start = clamp(low, -0.5, length - 0.5 - span);
    return [start, start + span];
  });
}
