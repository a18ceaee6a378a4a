// The words on a view: its notes, its clusters' members and markers, and its blocks.

const MOST_LISTED = 100, MOST_ROWS = 200, MOST_FOUND_CLUSTERS = 5;
const COLUMNS = ["cluster", "size", "p", "stability", "members", "marked by"];
const items = (texts) => texts.map((text) => node("li", {}, text));
const FIT_THESE = "Fit with these counts as n_clusters, and read summary().";

// Names with the commonest first, as in "293 Luminal, 10 HER2-enriched".
function listNames(mode, members) {
  const counts = [...tally(members)].sort((a, b) => b[1] - a[1]);
  const counted = ([name, count]) => {
    if (nameCounts[mode].get(name) === 1) return name;
    return `${grouped(count)} ${/^[-\d.]/.test(name) ? "× " : ""}${name}`; // or two numbers would run together
  };
  const unlisted = sum(counts.slice(MOST_LISTED).map(([, count]) => count));
  return counts.slice(0, MOST_LISTED).map(counted).join(", ") + (unlisted ? `, and ${grouped(unlisted)} more` : "");
}

function noteOnMarkers(view, mode) {
  const { count, marks } = view.modes[mode];
  if (!values || count === 1 || modes.length === 1 || !model.levels[mode].isClustered) return "";
  if (!marks) return `The page holds no markers for these clusters. ${view.isCut ? FIT_THESE : ""}`;
  if (!view.findings?.marks) return "At these counts, the markers leave out the clusters of the other modes.";
  return count > model.mostMarked ? `Only the ${model.mostMarked} largest clusters have markers.` : "";
}

function membersTable(view, mode) {
  const { count, labels, isFound, evidence, marks } = view.modes[mode], isAnnotated = annotations[mode].length > 0;
  const clusters = range(count).map((cluster) => ({ cluster, slices: [], members: [] }));
  labels.forEach((label, slice) => {
    clusters[label].slices.push(slice);
    if (isFound[slice] || !view.query) clusters[label].members.push(names[mode][slice]);
  });
  const listed = clusters.filter(({ members }) => members.length);
  const largest = listed.sort((a, b) => b.slices.length - a.slices.length).slice(0, MOST_ROWS).sort((a, b) => a.cluster - b.cluster);
  const rows = largest.map(({ cluster, slices, members }) => {
    const markers = marks?.[cluster]?.map(([text, , isContrast], i) => (i ? (isContrast ? "; " : ", ") : "") + text).join("");
    const cells = [cluster, slices.length, evidence?.p[cluster], evidence?.stability?.[cluster].toFixed(2), listNames(mode, members), markers];
    const shares = isAnnotated ? [node("td", {}, ...annotations[mode].map((each) => sharesOf(each, slices)))] : [];
    return node("tr", {}, ...cells.map((cell) => node("td", { textContent: cell ?? "" })), ...shares);
  });
  const head = node("tr", {}, ...[...COLUMNS, ...(isAnnotated ? ["annotations"] : [])].map((text) => node("th", {}, text)));
  const unlisted = listed.length - rows.length;
  return [
    node("h3", {}, model.dims[mode]),
    node("table", { id: `members-${mode}`, className: isAnnotated ? "annotated" : "" }, head, ...rows),
    node("p", { textContent: unlisted ? `${grouped(unlisted)} more clusters, none larger: search for a name.` : "" }),
    node("p", { textContent: rows.length ? noteOnMarkers(view, mode) : "No name matches." }),
  ];
}

function verdictOn(view, mode) {
  if (!model.levels[mode].isClustered) return `${model.dims[mode]}: not clustered.`;
  const { evidence, count } = view.modes[mode];
  return evidence?.verdict ?? `${model.dims[mode]}: ${grouped(count)} cluster${count > 1 ? "s" : ""}, not tested.`;
}

// The clusters that hold the matches, from the one with the most.
function clustersOfMatches({ labels, isFound }) {
  const { listed, rest } = commonest(labels.filter((_, slice) => isFound[slice]), MOST_FOUND_CLUSTERS);
  if (listed.length === 1) return `cluster ${listed[0][0]}`;
  const others = rest.length ? `, and ${grouped(sum(rest))} in ${grouped(rest.length)} other clusters` : "";
  return listed.map(([cluster, count]) => `${grouped(count)} in cluster ${cluster}`).join(", ") + others;
}

// Where the search found a name, and why it may not be marked in the pictures.
function searchResult(view) {
  const results = modes.flatMap((mode) => {
    const { isFound } = view.modes[mode], inAll = sum(isFound), inSample = sum(model.slices[mode].map((slice) => isFound[slice]));
    if (!inAll) return [];
    const where = `${grouped(inAll)} in ${model.dims[mode]} (${clustersOfMatches(view.modes[mode])})`;
    if (!view.state.shown.includes(mode)) return [`${where}, which is neither the rows nor the columns`];
    if (inSample < inAll) return [`${where}, of which the sample has ${inSample ? `${grouped(inSample)}, marked in green` : "none"}`];
    return [`${where}, marked in green`];
  });
  return results.length ? `Found ${results.join("; ")}.` : "No name matches.";
}

function drawTables(view) {
  element("notes").replaceChildren(...items([
    ...modes.map((mode) => verdictOn(view, mode)),
    ...model.notes,
    ...view.modes.flatMap(({ notes }) => notes),
    ...(view.isCut ? [] : view.point.notes),
  ]));
  element("found").textContent = view.query ? searchResult(view) : "";
  element("members").replaceChildren(...modes.flatMap((mode) => membersTable(view, mode)));
  const blocks = view.findings?.blocks;
  element("blocks").replaceChildren(...items(blocks ?? []));
  element("no-blocks").textContent = blocks ? "" : `The page holds no list for these clusters. ${view.isCut ? FIT_THESE : ""}`;
  element("blocks").parentElement.hidden = !values || blocks?.length === 0;
}
