search(data.finder);

function search(finder) {
  const plain = (text) => text.trim().toLowerCase();
  // Plotly reads a subset of HTML in every label.
  const inert = (text) => text.replaceAll("&", "&amp;").replaceAll("<", "&lt;");
  element("series-search").addEventListener("input", update);
  update();

  function update() {
    const wanted = element("series-search").value;
    const matches = finder.series.filter((series) => plain(series.id).includes(plain(wanted)));
    const exact = matches.find((series) => series.id === wanted) ?? matches.find((series) => plain(series.id) === plain(wanted));
    const names = matches.slice(0, 8).map((series) => series.id).join(", ") + (matches.length > 8 ? " and others" : "");
    const summary = matches.length ? `${matches.length.toLocaleString("en-US")} found: ${names}.` : "No series has that name.";
    const rest = finder.rest ? ` ${finder.rest.toLocaleString("en-US")} more are only in a saved workbook or JSON file.` : "";
    element("series-matches").textContent = summary + rest;
    element("series-names").replaceChildren(...matches.slice(0, 50).map((series) => made("option", { value: series.id })));
    showSeries(exact ?? matches[0]);
  }

  function showSeries(series) {
    element("series-name").textContent = series?.id ?? "";
    element("series-about").textContent = series?.about ?? "";
    element("series-table").replaceChildren(...(series?.time.length ? [table(series)] : []));
    element("series-figure").hidden = !(series?.time.length || series?.past[0].length);
    if (element("series-figure").hidden) return;
    const [ink, orange] = finder.colours;
    const sides = { array: series.upper.map((upper, row) => upper && upper - series.value[row]), arrayminus: series.lower.map((lower, row) => lower && series.value[row] - lower) };
    const lines = [
      { x: series.past[0].map(inert), y: series.past[1], name: "actual", mode: "lines", line: { color: ink } },
      { x: series.time.map(inert), y: series.value, name: "forecast", mode: "lines+markers", line: { color: orange }, error_y: { ...sides, thickness: 1, width: 2 } },
    ];
    draw("series-figure", { data: lines, layout: finder.layout });
  }

  function table(series) {
    const columns = ["time", "value", "lower", "upper"].filter((name) => series[name].some((cell) => cell !== null));
    const cell = (tag, name, text) => made(tag, { className: name === "time" ? "text" : "number" }, text);
    const text = (value) => (value === null ? "" : typeof value === "number" ? show(value) : value);
    const rows = series.time.map((_, row) => made("tr", {}, ...columns.map((name) => cell("td", name, text(series[name][row])))));
    return made("table", {}, made("thead", {}, made("tr", {}, ...columns.map((name) => cell("th", name, name)))), made("tbody", {}, ...rows));
  }
}
