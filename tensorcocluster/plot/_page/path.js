// The picture of each mode's count of clusters along the path of λ.

function drawPath(view) {
  const mark = (point, line) => ({ type: "line", yref: "paper", y0: 0, y1: 1, x0: model.lamPlaces[point], x1: model.lamPlaces[point], line });
  const traces = modes.map((mode) => ({
    x: model.lamPlaces, y: model.points.map((point) => point.counts[mode]), name: literal(model.dims[mode]),
    mode: "lines+markers", line: { shape: "hv" }, hoverinfo: "y",
  }));
  const shown = view.isCut ? [] : [mark(view.state.point, { color: "#888", width: 4 })]; // a cut is not on the path
  return Plotly.react("path", traces, {
    width: element("path").clientWidth, height: 240, margin: { t: 10, b: 45, l: 60, r: 20 }, dragmode: false,
    showlegend: true, legend: { orientation: "h", y: 1, yanchor: "bottom" },
    xaxis: { type: "log", title: { text: "λ" }, exponentformat: "power" },
    yaxis: { type: "log", title: { text: "clusters" }, dtick: "D2" },
    shapes: [...shown, mark(model.chosen, { color: "crimson", dash: "dash", width: 1.5 })],
  }, { displayModeBar: false });
}
