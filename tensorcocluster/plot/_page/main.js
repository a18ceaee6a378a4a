// The controls. Each asks for a new state, and `show` then sets them and all else from that state.

let picture; // what is on the screen, with its view and that view's state

const update = (changes) => show({ ...picture.view.state, ...changes });
const replaced = (list, index, item) => list.map((old, each) => (each === index ? item : old));

// Clusters are numbered afresh at each level, so a selected number would come to mean other slices.
function changeClusters(point, counts) {
  const { state } = picture.view;
  const isKept = (selection, mode) => !selection?.startsWith("cluster") || (point === state.point && counts[mode] === state.counts[mode]);
  update({ point, counts, selections: state.selections.map((selection, mode) => (isKept(selection, mode) ? selection : null)) });
}

const moveToPoint = (point) => changeClusters(point, model.points[point].counts);

// The levels skip counts on the way to a distant plausible one, so take the nearest.
function cutMode(mode, asked) {
  const count = model.levels[mode].counts.reduce((a, b) => (Math.abs(b - asked) < Math.abs(a - asked) ? b : a));
  const { isOnPath, state } = picture.view;
  changeClusters(model.chosen, replaced(isOnPath ? fit.counts : state.counts, mode, count));
}

const toggleTool = (tool) => update({ tool: tool === picture.view.state.tool ? null : tool });

function showMode(side, mode) {
  const { shown } = picture.view.state;
  update({ shown: mode === shown[1 - side] ? [shown[1], shown[0]] : replaced(shown, side, mode), zoom: FIRST_STATE.zoom });
}

function addModeControls(mode) {
  const { counts, plausible } = model.levels[mode];
  const slider = node("input", { id: `count-${mode}`, type: "range", disabled: counts.length < 2 });
  slider.oninput = () => cutMode(mode, Number(slider.value));
  element("levels").append(node("label", {}, model.dims[mode], slider, node("output", {})));
  const button = (count) => node("button", { type: "button", id: `count-${mode}-${count}`, onclick: () => cutMode(mode, count) }, count);
  if (plausible.length) element("levels").append(node("span", {}, "also plausible:", ...plausible.map(button)));

  const slices = range(lengths[mode]).map((place) => new Option("", `slice ${place}`));
  const select = node("select", { id: `slice-${mode}` },
    node("optgroup", { label: "clusters" }), node("optgroup", { label: "slices" }, ...slices), new Option(`mean of ${lengths[mode]}`, "mean"));
  select.onchange = () => update({ selections: replaced(picture.view.state.selections, mode, select.value) });
  element("choices").append(node("label", {}, model.dims[mode], select));
}

function addControls() {
  modes.forEach(addModeControls);
  [element("rows"), element("columns")].forEach((select, side) => {
    select.append(...modes.map((mode) => new Option(model.dims[mode], mode)));
    select.parentElement.hidden = modes.length < 2;
    select.onchange = () => showMode(side, Number(select.value));
  });
  if (model.points.length > 1) {
    const slider = node("input", { id: "slider", type: "range", min: 0, max: model.points.length - 1 });
    slider.oninput = () => moveToPoint(Number(slider.value));
    element("omitted").after(node("section", {}, node("h2", {}, "The path of λ"), node("label", {}, "λ ", slider, node("output", { id: "lam" })), node("div", { id: "path" })));
  }
  element("reset").onclick = () => moveToPoint(model.chosen);
  element("search").oninput = () => update({ search: element("search").value, zoom: FIRST_STATE.zoom });
  element("drop-tool").onclick = () => update({ tool: null });
  element("download").onclick = () => downloadLabels(picture.view);
  // After Back, the browser would otherwise set the controls behind the state's back.
  for (const control of document.querySelectorAll("input, select")) control.autocomplete = "off";
}

// A name that repeats gets its slice's position and cluster, to tell it from the others.
function nameOptions(options, mode, sampledLabels) {
  model.slices[mode].forEach((slice, place) => {
    const name = names[mode][slice], isRepeated = nameCounts[mode].get(name) > 1;
    const text = shortened(name, 120) + (isRepeated ? ` (cluster ${sampledLabels[place]}, position ${slice})` : "");
    if (options[place].textContent !== text) options[place].textContent = text;
  });
}

function setControls(view) {
  [element("rows").value, element("columns").value] = view.state.shown;
  if (element("search").value !== view.state.search) element("search").value = view.state.search;
  element("drop-tool").hidden = !(isTouched() && view.state.tool);
  element("drop-tool").textContent = view.state.tool && `Turn ${view.state.tool} off, to scroll`;
  if (element("slider")) {
    element("slider").value = view.state.point;
    element("lam").textContent = view.point.lam + (view.isCut ? " (the pictures show a cut)" : "");
  }
  view.modes.forEach(({ count, sampledLabels, selection }, mode) => {
    const { counts } = model.levels[mode], slider = element(`count-${mode}`), select = element(`slice-${mode}`);
    // A point of the path may have a count beyond the levels.
    Object.assign(slider, { min: Math.min(counts[0], count), max: Math.max(counts.at(-1), count), value: count });
    slider.nextSibling.textContent = count;
    const clusters = [...new Set(sampledLabels)].sort((a, b) => a - b);
    select.firstChild.replaceChildren(...clusters.map((cluster) => new Option(`cluster ${cluster}`)));
    nameOptions([...select.children[1].children], mode, sampledLabels);
    select.value = selection;
    select.parentElement.hidden = view.state.shown.includes(mode);
  });
}

function statusOf({ state, point, isCut, isOnPath }) {
  const atFit = model.hasOwnLam ? `The fit, at λ = ${point.lam}` : "The fit";
  const origin = isCut ? "Another level" : isOnPath ? `On the path, at λ = ${point.lam}` : atFit;
  return `${origin}: ${state.counts.join(" × ")} clusters`;
}

async function show(state) {
  const view = viewOf(state);
  picture = pictureOf(view);
  remember(state);
  setControls(view);
  drawTables(view);
  drawKey(picture);
  element("omitted").textContent = omissions(picture).join(" ");
  element("tip").hidden = true;
  await Promise.all([drawMaps(picture), element("path") && drawPath(view)]);
  element("status").textContent = statusOf(picture.view); // the state may have moved on meanwhile
}

function describeData() {
  if (model.title) document.title = element("title").textContent = `Convex co-clustering: ${model.title}`;
  element("summary").textContent = [
    `${modes.map((mode) => `${model.dims[mode]} (${grouped(model.shape[mode])})`).join(" × ")}.`,
    modes.some(isSampled) && `The pictures show a sample of ${lengths.map(grouped).join(" × ")} slices, with more than their share of small clusters. The tables and the CSV rest on every slice.`,
    model.points.length < model.pathLength && `The slider has ${model.points.length} of the path's ${model.pathLength} points.`,
    values?.some(Number.isNaN) && "Grey cells are missing.",
  ].filter(Boolean).join(" ");
}

function listenToPictures() {
  const maps = element("maps");
  maps.on("plotly_relayout", (changes) => {
    if ("dragmode" in changes) toggleTool(changes.dragmode);
    else if (Object.keys(changes).length) update({ zoom: zoomAfter(changes, picture) }); // a tap changes nothing
  });
  document.onpointerdown = maps.onpointermove = (event) => showTip(picture, event);
  // A finger leaves as soon as it has tapped, so its tip stays until the next tap.
  maps.onpointerleave = (event) => (element("tip").hidden ||= event.pointerType === "mouse");
  // Only the width counts, since a phone's height changes whenever its address bar hides.
  new ResizeObserver(() => maps.clientWidth !== picture.frame.width && requestAnimationFrame(() => update({}))).observe(maps);
}

describeData();
addControls();
show(rememberedState()).then(listenToPictures);
