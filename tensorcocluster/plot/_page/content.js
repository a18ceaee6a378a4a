// What Python put into the page, and the helpers that every script uses.

const element = (id) => document.getElementById(id);
const range = (n) => Array.from({ length: n }, (_, i) => i);
const sum = (numbers) => numbers.reduce((total, each) => total + each, 0);
const clamp = (value, low, high) => Math.max(low, Math.min(value, high));
const grouped = (count) => count.toLocaleString("en");
const unpack = (base64) => new Float64Array(Uint8Array.from(atob(base64), (c) => c.charCodeAt(0)).buffer);
// Plotly reads tags and entities in every text that it draws.
const literal = (text) => text.replaceAll("&", "&amp;").replaceAll("<", "&lt;").replaceAll(">", "&gt;");

function node(tag, properties, ...children) {
  const made = Object.assign(document.createElement(tag), properties);
  made.append(...children);
  return made;
}

// A map from each distinct item to how often it occurs.
function tally(items) {
  const counts = new Map();
  for (const item of items) counts.set(item, (counts.get(item) ?? 0) + 1);
  return counts;
}

// The commonest items with their counts, and the counts of the rest. One item is not worth leaving out.
function commonest(items, most) {
  const counts = [...tally(items)].sort((a, b) => b[1] - a[1]);
  const listed = counts.length > most + 1 ? counts.slice(0, most) : counts;
  return { listed, rest: counts.slice(listed.length).map(([, count]) => count) };
}

const model = JSON.parse(element("content").textContent);
const modes = range(model.dims.length);
const fit = model.points[model.chosen];
const names = modes.map((mode) => model.levels[mode].names ?? range(model.shape[mode]).map(String));
const nameCounts = names.map(tally);

// `values` holds the entries of the sample, which for all but a large tensor is every slice.
// A "slice" is a position in the whole mode, and a "place" is one in `model.slices[mode]`.
const values = model.values && unpack(model.values);
const lengths = model.slices.map((slices) => slices.length);
const isSampled = (mode) => lengths[mode] < model.shape[mode];
const isCentred = model.limits[0] === -model.limits[1];
