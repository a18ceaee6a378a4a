// What else is known about the slices, in words and HTML: a value, the key, and a cluster's shares.

// A cluster's commonest categories get words.
const MOST_SHARES = 6;
// Numbers that need more decimals than this get three digits instead.
const MOST_DECIMALS = 15;

// Each has either `numbers`, or `codes` into its `levels`. Its `shades` are places in its `palette`.
const annotations = model.annotations.map((list) => list.map((each) => ({ ...each, numbers: each.numbers && unpack(each.numbers) })));
const annotationsOf = ({ mode }) => annotations[mode] ?? [];

function valueText({ numbers, levels, codes }, slice) {
  if (!numbers) return levels[codes[slice]] ?? "missing";
  const value = numbers[slice];
  return Number.isNaN(value) ? "missing" : String(Number.isInteger(value) ? value : Number(value.toPrecision(6)));
}

const patch = (colour, style = "") => node("span", { className: "patch", style: `background: ${colour}; ${style}` });
const keyEntry = (colour, text) => node("span", { className: "entry" }, patch(colour), text);

function drawKey({ sides }) {
  const line = ({ name, key, palette }) => node("div", {}, node("strong", {}, name), ...key.map(([text, shade]) => keyEntry(palette[shade], text)));
  element("key").replaceChildren(...sides.flatMap(annotationsOf).map(line));
}

// Rounding must not make a category look absent, or a cluster pure.
function percentage(count, total) {
  const rounded = Math.round((100 * count) / total);
  return rounded === 0 ? "<1%" : rounded === 100 && count < total ? ">99%" : `${rounded}%`;
}

function sharesInWords(annotation, slices) {
  const { codes, shades, palette } = annotation, examples = new Map(slices.map((slice) => [codes[slice], slice]));
  const { listed, rest } = commonest(slices.map((slice) => codes[slice]), MOST_SHARES);
  const entries = listed.map(([code, count]) => {
    const slice = examples.get(code);
    return keyEntry(palette[shades[slice]], `${valueText(annotation, slice)}: ${percentage(count, slices.length)}`);
  });
  const others = `${grouped(rest.length)} others: ${percentage(sum(rest), slices.length)}`;
  return rest.length ? [...entries, node("span", { className: "entry" }, others)] : entries;
}

function spreadInWords({ numbers, decimals }, slices) {
  const own = Float64Array.from(slices, (slice) => numbers[slice]), known = own.filter(Number.isFinite).sort();
  const quantile = (share) => {
    const place = share * (known.length - 1), below = Math.floor(place);
    const value = known[below] + (place - below) * (known[Math.ceil(place)] - known[below]);
    return Number(decimals > MOST_DECIMALS ? value.toPrecision(3) : value.toFixed(Math.max(decimals, 0)));
  };
  const missing = own.filter(Number.isNaN).length;
  return [
    known.length && `median ${quantile(0.5)}`,
    known.length > 1 && `quartiles ${quantile(0.25)} to ${quantile(0.75)}`,
    missing && `missing: ${percentage(missing, slices.length)}`,
  ].filter(Boolean).map((text) => node("span", { className: "entry" }, text));
}

// A stacked bar of a cluster's colours, and the same in words.
function sharesOf(annotation, slices) {
  const counts = [...tally(slices.map((slice) => annotation.shades[slice]))].sort((a, b) => a[0] - b[0]);
  const bar = node("div", { className: "stack" }, ...counts.map(([shade, count]) => patch(annotation.palette[shade], `flex: ${count}`)));
  const words = (annotation.numbers ? spreadInWords : sharesInWords)(annotation, slices);
  return node("div", { className: "shares" }, bar, node("strong", {}, annotation.name), ...words);
}
