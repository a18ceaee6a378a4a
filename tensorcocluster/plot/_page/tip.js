// The tip that names the cell under a pointer.

// The row and the column under a pointer. Over a bar one of them is null, and elsewhere both are.
function cellAt({ frame, scales }, { clientX, clientY }) {
  const box = element("maps").getBoundingClientRect(), { panelWidth, panelHeight, bars } = frame;
  for (const { left, top } of frame.corners) {
    const down = clientY - box.top - top, across = clientX - box.left - left;
    if (down < -bars[1] || down >= panelHeight || across < 0 || across >= panelWidth + bars[0]) continue;
    const shares = [down / panelHeight, across / panelWidth];
    return scales.map(({ low, high }, i) => (shares[i] >= 0 && shares[i] < 1 ? Math.round(low + shares[i] * (high - low)) : null));
  }
  return [null, null];
}

function sliceLines({ mode, slices, labels }, cell) {
  if (mode === NO_MODE || cell === null) return [];
  const slice = slices[cell], name = names[mode][slice];
  const position = nameCounts[mode].get(name) > 1 ? `, position ${slice}` : "";
  return [
    `${model.dims[mode]}: ${shortened(name, 120)} (cluster ${labels[cell]}${position})`,
    ...annotations[mode].map((each) => `    ${each.name}: ${valueText(each, slice)}`),
  ];
}

function showTip(picture, event) {
  const cell = cellAt(picture, event), tip = element("tip");
  const number = (value) => (value === null ? "missing" : Number(value.toPrecision(6)));
  const lines = [
    ...picture.sides.flatMap((side, i) => sliceLines(side, cell[i])),
    ...(cell.includes(null) ? [] : picture.panels.map(({ label, z }) => `${label}: ${number(z[cell[0]][cell[1]])}`)),
  ];
  tip.hidden = !lines.length;
  if (tip.hidden) return;
  tip.textContent = lines.join("\n");
  tip.style.left = `${scrollX + clamp(event.clientX + 14, 0, innerWidth - tip.offsetWidth - 20)}px`;
  tip.style.top = `${scrollY + Math.min(event.clientY + 14, innerHeight - tip.offsetHeight)}px`;
}
