// The tip that names the cell under a pointer.

// The row and the column under a pointer, or null.
function cellAt({ frame, scales }, { clientX, clientY }) {
  const box = element("maps").getBoundingClientRect();
  for (const { left, top } of frame.corners) {
    const shares = [(clientY - box.top - top) / frame.panelHeight, (clientX - box.left - left) / frame.panelWidth];
    if (shares.every((share) => share >= 0 && share < 1)) {
      return scales.map(({ low, high }, i) => Math.round(low + shares[i] * (high - low)));
    }
  }
  return null;
}

function showTip(picture, event) {
  const cell = cellAt(picture, event), tip = element("tip");
  tip.hidden = !cell;
  if (!cell) return;
  const slices = picture.sides.filter(({ mode }) => mode !== NO_MODE).map(({ mode, slices, labels }, i) => {
    const slice = slices[cell[i]], name = names[mode][slice];
    const position = nameCounts[mode].get(name) > 1 ? `, position ${slice}` : "";
    return `${model.dims[mode]}: ${shortened(name, 120)} (cluster ${labels[cell[i]]}${position})`;
  });
  const number = (value) => (value === null ? "missing" : Number(value.toPrecision(6)));
  tip.textContent = [...slices, ...picture.panels.map(({ label, z }) => `${label}: ${number(z[cell[0]][cell[1]])}`)].join("\n");
  tip.style.left = `${scrollX + clamp(event.clientX + 14, 0, innerWidth - tip.offsetWidth - 20)}px`;
  tip.style.top = `${scrollY + Math.min(event.clientY + 14, innerHeight - tip.offsetHeight)}px`;
}
