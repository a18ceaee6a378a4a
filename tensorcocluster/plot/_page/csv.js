// The labels of a view, as a file.

// A spreadsheet runs a cell that starts like a formula, even in quotes. An apostrophe keeps it text.
function csvCell(text) {
  const isFormula = /^\s*[=+\-@＝＋－＠]|^[\t\r\n]/.test(text) && !/^-\d+(\.\d+)?$/.test(text);
  return `"${isFormula ? "'" : ""}${text.replaceAll('"', '""')}"`;
}

function downloadLabels(view) {
  const lines = modes.flatMap((mode) => view.modes[mode].labels.map((label, slice) =>
    `${csvCell(model.dims[mode])},${slice},${csvCell(names[mode][slice])},${label}\r\n`));
  // Without the byte order mark, Excel misreads UTF-8.
  const file = new Blob(["\ufeffmode,position,name,cluster\r\n", lines.join("")], { type: "text/csv" });
  node("a", { href: URL.createObjectURL(file), download: "labels.csv" }).click();
}
