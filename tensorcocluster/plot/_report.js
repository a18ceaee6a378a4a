"use strict";
const element = (id) => document.getElementById(id);
const model = JSON.parse(element("content").textContent);
const range = (n) => Array.from({ length: n }, (_, i) => i);
const modes = range(model.dims.length);
const lengths = model.names.map((names) => names.length);
const config = { responsive: true, displaylogo: false, modeBarButtons: [["toImage", "zoom2d", "pan2d", "resetScale2d"]] };

const unpack = (text) => new Float64Array(Uint8Array.from(atob(text), (c) => c.charCodeAt(0)).buffer);
// Plotly reads tags and entities in every text that it draws.
const literal = (text) => text.replaceAll("&", "&amp;").replaceAll("<", "&lt;").replaceAll(">", "&gt;");
const shortened = (text) => ([...text].length > 24 ? [...text].slice(0, 23).join("") + "…" : text);
const number = (value) => (value === null ? "missing" : String(Number(value.toPrecision(6))));
const values = model.values && unpack(model.values);
let shown = [model.modes[0], model.modes[1] ?? -1];
let view, position = model.chosen; // the point of the path that is shown
const MOST_LISTED = 100, MOST_CLUSTERS = 200;
const fit = model.points[model.chosen];
const node = (tag, ...children) => {
  const made = document.createElement(tag);
  made.append(...children);
  return made;
};

// The levels skip counts on the way to a distant plausible one, so take the nearest.
function count(mode) {
  const asked = Number(element(`count-${mode}`).value);
  return model.levels[mode].counts.reduce((a, b) => (Math.abs(b - asked) < Math.abs(a - asked) ? b : a));
}
const nameOf = (mode, slice) => model.levels[mode].names?.[slice] ?? String(slice);

// The cluster of every slice of a mode, at the level of its slider.
function labelsOf(mode) {
  const { counts, finest, cuts } = model.levels[mode];
  const cut = cuts[counts.indexOf(count(mode))];
  return finest.map((part) => cut[part]);
}

// A point like those of the path, at the sliders' levels. Its blocks are the means of the sample.
function cutPoint() {
  const labels = modes.map((mode) => {
    const all = labelsOf(mode);
    return model.slices[mode].map((slice) => all[slice]);
  });
  const places = labels.map(ranks), sizes = places.map((each) => Math.max(...each) + 1);
  const sums = new Float64Array(sizes.reduce((a, b) => a * b)), counts = new Float64Array(sums.length);
  const source = values ?? unpack(fit.blocks), from = values ? lengths.map(range) : fit.labels.map(ranks);
  const visit = (mode, entry, block) => {
    if (mode < modes.length) {
      const length = Math.max(...from[mode]) + 1;
      places[mode].forEach((place, i) => visit(mode + 1, entry * length + from[mode][i], block * sizes[mode] + place));
    } else if (!Number.isNaN(source[entry])) {
      sums[block] += source[entry];
      counts[block] += 1;
    }
  };
  visit(0, 0, 0);
  return { labels, counts: modes.map(count), means: sums.map((sum, block) => sum / counts[block]) };
}

// The slices along one side, with each cluster in one piece. Mode -1 is the column of a vector.
function side(mode, point) {
  if (mode < 0) return { mode, slices: [0], labels: [0], names: [""] };
  const labels = point.labels[mode];
  const firsts = labels.map((label) => labels.indexOf(label));
  const slices = range(labels.length).sort((a, b) => firsts[a] - firsts[b] || a - b);
  return { mode, slices, labels: slices.map((i) => labels[i]), names: slices.map((i) => model.names[mode][i]) };
}

// The matrix of means over the selected slices. Slice i of a mode is at places[mode][i] of `flat`.
function means(flat, places, rows, columns, point) {
  const strides = modes.map((mode) => places.slice(mode + 1).reduce((n, each) => n * (Math.max(...each) + 1), 1));
  const offset = (mode, i) => (mode < 0 ? 0 : places[mode][i] * strides[mode]);
  let others = [0];
  for (const mode of modes.filter((mode) => !shown.includes(mode))) {
    const [kind, which] = element(`slice-${mode}`).value.split(" ");
    const isChosen = (i) => kind === "mean" || (kind === "slice" ? i : point.labels[mode][i]) === Number(which);
    const slices = range(lengths[mode]).filter(isChosen);
    others = others.flatMap((start) => slices.map((i) => start + offset(mode, i)));
  }
  return rows.slices.map((i) => columns.slices.map((j) => {
    const start = offset(rows.mode, i) + offset(columns.mode, j);
    const observed = others.map((other) => flat[start + other]).filter((value) => !Number.isNaN(value));
    return observed.length ? observed.reduce((sum, value) => sum + value / observed.length, 0) : null;
  }));
}

// Each label's place among those that occur.
function ranks(labels) {
  const clusters = [...new Set(labels)].sort((a, b) => a - b);
  return labels.map((label) => clusters.indexOf(label));
}

function axis({ mode, names }, most) {
  const step = Math.ceil(names.length / most);
  const tickvals = range(names.length).filter((i) => i % step === 0);
  return {
    tickvals, ticktext: tickvals.map((i) => literal(shortened(names[i]))), tickfont: { size: 11 },
    title: { text: mode < 0 ? "" : literal(model.dims[mode]), standoff: 12 }, range: [-0.5, names.length - 0.5],
    automargin: true, showgrid: false, zeroline: false,
  };
}

function boundaries({ labels }) {
  const starts = range(labels.length).filter((i) => i && labels[i] !== labels[i - 1]);
  return starts.length < labels.length - 1 && starts.length <= 60 ? starts.map((i) => i - 0.5) : [];
}

function drawMaps(point) {
  const [rows, columns] = shown.map((mode) => side(mode, point));
  const maps = [["fit", means(point.means ?? unpack(point.blocks), point.labels.map(ranks), rows, columns, point)]];
  if (values) maps.unshift(["data", means(values, lengths.map(range), rows, columns, point)]);
  view = { rows, columns, maps };
  const isCentred = model.limits[0] === -model.limits[1];
  const layout = {
    margin: { t: 30, b: 40, l: 40, r: 20 }, plot_bgcolor: "#ccc", shapes: [], annotations: [],
    yaxis: { ...axis(rows, 28), range: [rows.slices.length - 0.5, -0.5] }, uirevision: shown.join(),
    coloraxis: { colorscale: isCentred ? [[0, "#2166ac"], [0.5, "#f7f7f7"], [1, "#b2182b"]] : "Viridis", cmin: model.limits[0], cmax: model.limits[1], colorbar: { title: { text: literal(model.quantity), side: "right" }, thickness: 14, exponentformat: "e" } },
  };
  const traces = maps.map(([name, z], index) => {
    const suffix = index ? "2" : "", x = `x${suffix}`, line = { color: isCentred ? "#222" : "white", width: 1.5 };
    const domain = maps.length === 1 ? [0, 1] : [0.51 * index, 0.49 + 0.51 * index];
    layout[`xaxis${suffix}`] = { ...axis(columns, 28), domain, ...(index && { matches: "x" }) };
    layout.annotations.push({ text: name, xref: `${x} domain`, yref: "paper", x: 0.5, y: 1, yanchor: "bottom", showarrow: false, font: { size: 15 } });
    for (const at of boundaries(rows)) layout.shapes.push({ type: "line", line, xref: `${x} domain`, yref: "y", x0: 0, x1: 1, y0: at, y1: at });
    for (const at of boundaries(columns)) layout.shapes.push({ type: "line", line, xref: x, yref: "paper", x0: at, x1: at, y0: 0, y1: 1 });
    return { type: "heatmap", name, z, xaxis: x, coloraxis: "coloraxis", hoverinfo: "none" };
  });
  return Plotly.react("maps", traces, layout, config);
}

function drawPath(index) {
  const mark = (at, line) => ({ type: "line", yref: "paper", y0: 0, y1: 1, x0: model.places[at], x1: model.places[at], line });
  const traces = modes.map((mode) => ({
    x: model.places, y: model.points.map((point) => point.counts[mode]), name: literal(model.dims[mode]),
    mode: "lines+markers", line: { shape: "hv" }, hoverinfo: "y",
  }));
  return Plotly.react("path", traces, {
    margin: { t: 10, b: 45, l: 60, r: 20 }, showlegend: true,
    xaxis: { type: "log", title: { text: "λ" }, exponentformat: "power" },
    yaxis: { type: "log", title: { text: "clusters" }, dtick: "D2" },
    shapes: [mark(index, { color: "#888", width: 4 }), mark(model.chosen, { color: "crimson", dash: "dash", width: 1.5 })],
  }, { ...config, displayModeBar: false });
}

// Offer the point's clusters. The choice stays if it can, and is otherwise the largest cluster.
function offerClusters(mode, labels) {
  const select = element(`slice-${mode}`), before = select.firstChild.firstChild ? select.value : "", sizes = new Map();
  for (const label of labels) sizes.set(label, (sizes.get(label) ?? 0) + 1);
  const clusters = [...sizes.keys()].sort((a, b) => a - b);
  select.firstChild.replaceChildren(...clusters.map((c) => new Option(`cluster ${c}`, `cluster ${c}`)));
  select.value = before;
  if (!select.value) select.value = `cluster ${clusters.reduce((a, b) => (sizes.get(b) > sizes.get(a) ? b : a))}`;
  select.parentElement.hidden = shown.includes(mode);
}

function membersTable(mode, query) {
  const groups = range(count(mode)).map(() => ({ size: 0, found: [] }));
  labelsOf(mode).forEach((label, slice) => {
    const name = nameOf(mode, slice);
    groups[label].size += 1;
    if (name.toLowerCase().includes(query)) groups[label].found.push(name);
  });
  const evidence = count(mode) === fit.counts[mode] ? model.levels[mode].evidence : null;
  const clusters = range(groups.length).filter((c) => groups[c].found.length);
  const rows = clusters.slice(0, MOST_CLUSTERS).map((c) => {
    const { size, found } = groups[c], more = found.length - MOST_LISTED;
    const names = found.slice(0, MOST_LISTED).join(", ") + (more > 0 ? `, and ${more} more` : "");
    const cells = [c, size, evidence?.p[c] ?? "", evidence?.stability?.[c].toFixed(2) ?? "", names, evidence?.marks[c] ?? ""];
    return node("tr", ...cells.map((cell) => node("td", String(cell))));
  });
  const head = node("tr", ...["cluster", "size", "p", "stability", "members", "marked by"].map((text) => node("th", text)));
  const table = Object.assign(node("table", head, ...rows), { id: `members-${mode}` });
  const left = clusters.length - rows.length;
  return [node("h3", model.dims[mode]), table, node("p", left ? `${left} more clusters: search for a name.` : rows.length ? "" : "No name matches.")];
}

function listMembers() {
  const query = element("search").value.trim().toLowerCase();
  element("members").replaceChildren(...modes.flatMap((mode) => membersTable(mode, query)));
}

// A spreadsheet runs a cell that starts like a formula, even in quotes. An apostrophe keeps it text.
function csvCell(text) {
  const isFormula = /^\s*[=+\-@＝＋－＠]|^[\t\r\n]/.test(text) && !/^-\d+(\.\d+)?$/.test(text);
  return `"${isFormula ? "'" : ""}${text.replaceAll('"', '""')}"`;
}

function download() {
  const lines = modes.flatMap((mode) =>
    labelsOf(mode).map((label, slice) => `${csvCell(model.dims[mode])},${csvCell(nameOf(mode, slice))},${label}\r\n`));
  // Without the byte order mark, Excel misreads UTF-8.
  const file = new Blob(["\ufeffmode,name,cluster\r\n", lines.join("")], { type: "text/csv" });
  Object.assign(node("a"), { href: URL.createObjectURL(file), download: "labels.csv" }).click();
}

async function draw() {
  const index = position, isCut = modes.some((mode) => count(mode) !== fit.counts[mode]);
  const point = isCut ? cutPoint() : model.points[index];
  [element("rows").value, element("columns").value] = shown;
  for (const mode of modes) {
    offerClusters(mode, point.labels[mode]);
    element(`count-${mode}`).nextSibling.textContent = count(mode);
  }
  element("tip").hidden = true;
  listMembers();
  await Promise.all([drawMaps(point), element("path") && drawPath(index)]);
  const atFit = model.hasOwnLam ? `The fit, at λ = ${point.lam}` : "The fit";
  const level = isCut ? "Cut from the trees" : index === model.chosen ? atFit : `On the path, at λ = ${point.lam}`;
  element("status").textContent = `${level}: ${point.counts.join(" × ")} clusters`;
}

function showTip({ points, event }) {
  const [i, j] = [points[0].y, points[0].x], tip = element("tip");
  const names = [[view.rows, i], [view.columns, j]].filter(([{ mode }]) => mode >= 0)
    .map(([{ mode, names, labels }, at]) => `${model.dims[mode]}: ${names[at]} (cluster ${labels[at]})`);
  tip.textContent = [...names, ...view.maps.map(([name, z]) => `${name}: ${number(z[i][j])}`)].join("\n");
  tip.hidden = false;
  tip.style.left = `${Math.max(0, Math.min(event.clientX + 14, innerWidth - tip.offsetWidth - 20))}px`;
  tip.style.top = `${Math.min(event.clientY + 14, innerHeight - tip.offsetHeight)}px`;
}

function describe() {
  if (model.title) document.title = element("title").textContent = `Convex co-clustering: ${model.title}`;
  const notes = [modes.map((mode) => `${model.dims[mode]} (${model.shape[mode]})`).join(" × ") + "."];
  if (modes.some((mode) => lengths[mode] < model.shape[mode])) notes.push(`The pictures show a sample of ${lengths.join(" × ")} slices.`);
  if (model.points.length < model.pathLength) notes.push(`The slider has ${model.points.length} of the path's ${model.pathLength} points.`);
  if (values?.some(Number.isNaN)) notes.push("Grey cells are missing.");
  element("summary").textContent = notes.join(" ");
  element("blocks").append(...model.blocks.map((text) => node("li", text)));
  element("blocks").parentElement.hidden = !model.blocks.length;
}

function moveTo(index) {
  position = index;
  if (element("slider")) element("slider").value = index;
}

function addControls() {
  for (const mode of modes) {
    const select = Object.assign(node("select", node("optgroup")), { id: `slice-${mode}`, onchange: draw });
    select.firstChild.label = "clusters";
    const slices = node("optgroup", ...model.names[mode].map((name, i) => new Option(name, `slice ${i}`)));
    select.append(Object.assign(slices, { label: "slices" }), new Option(`mean of ${lengths[mode]}`, "mean"));
    element("choices").append(node("label", model.dims[mode], select));

    const { counts, others } = model.levels[mode];
    const slider = Object.assign(node("input"), { id: `count-${mode}`, type: "range", min: counts[0], max: counts.at(-1) });
    Object.assign(slider, { value: fit.counts[mode], disabled: counts.length < 2 }).oninput = () => {
      moveTo(model.chosen);
      draw();
    };
    element("levels").append(node("label", model.dims[mode], slider, node("output")));
    const offer = (other) => Object.assign(node("button", String(other)), {
      type: "button", id: `count-${mode}-${other}`, onclick: () => Object.assign(slider, { value: other }).oninput(),
    });
    if (others.length) element("levels").append(node("span", "also plausible:", ...others.map(offer)));
  }
  ["rows", "columns"].forEach((id, place) => {
    const select = element(id);
    select.append(...modes.map((mode) => new Option(model.dims[mode], mode)));
    select.parentElement.hidden = modes.length < 2;
    select.onchange = () => {
      const mode = Number(select.value);
      shown = mode === shown[1 - place] ? [shown[1], shown[0]] : shown.map((old, at) => (at === place ? mode : old));
      draw();
    };
  });
  const drawPoint = (index) => {
    for (const mode of modes) element(`count-${mode}`).value = fit.counts[mode];
    moveTo(index);
    draw();
  };
  if (model.points.length > 1) {
    const slider = Object.assign(node("input"), { id: "slider", type: "range", min: 0, max: model.points.length - 1, value: model.chosen });
    slider.oninput = () => drawPoint(Number(slider.value));
    element("tip").before(node("section", node("h2", "The path of λ"), node("label", "λ ", slider), Object.assign(node("div"), { id: "path" })));
  }
  element("reset").onclick = () => drawPoint(model.chosen);
  element("search").oninput = listMembers;
  element("download").onclick = download;
}

describe();
addControls();
draw().then(() => {
  element("maps").on("plotly_hover", showTip);
  element("maps").on("plotly_unhover", () => (element("tip").hidden = true));
});
