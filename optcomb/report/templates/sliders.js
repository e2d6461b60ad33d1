explore(data.sliders);

function explore(study) {
  // These two follow money() and amount() in document.py.
  const grouped = (value, places) => value.toLocaleString("en-US", { minimumFractionDigits: places, maximumFractionDigits: places });
  const money = (value) => (value < 1 ? show(value, 7) : grouped(value, Number.isInteger(Number(value.toFixed(3))) ? 0 : 3));
  const amount = (value) => (value < 1 ? show(value, 3) : grouped(value, value >= 1000 || Number.isInteger(Number(value.toFixed(2))) ? 0 : 2));
  const inFull = (value) => value.toLocaleString("en-US", { maximumSignificantDigits: 15 });
  const roundUp = (value) => {
    const magnitude = Math.floor(Math.log10(value || 1));
    const digits = Math.min(Math.max(7, magnitude + 3), 13);
    const step = 10 ** (magnitude + 1 - digits);
    return Number((Math.ceil((value / step) * (1 - study.slack / 2)) * step).toPrecision(digits));
  };
  const cheapest = study.points[0];
  const dearest = study.points[study.points.length - 1];
  const total = (point, linear, quadratic) => point.input + study.scale * (linear * point.loss + quadratic * point.loss ** 2);
  const typical = study.bestSingle || cheapest.loss || 1;
  const dearestTotal = Math.max(...study.points.map((point) => total(point, study.linear, study.quadratic)));
  const controls = {
    "budget": [study.budget, 1.5 * Math.max(study.budget ?? 0, dearestTotal)],
    "input-budget": [study.inputBudget, 1.2 * Math.max(study.inputBudget ?? 0, dearest.input)],
    "linear": [study.linear, Math.max(5 * study.linear, (5 * dearest.input) / study.scale / typical)],
    "quadratic": [study.quadratic, Math.max(5 * study.quadratic, (5 * dearest.input) / study.scale / typical ** 2)],
  };
  const [heading, lead, model] = [document.querySelector("h1"), element("lead"), element("model")];
  const original = [heading, lead, model].map((place) => [place, place.textContent]);
  const read = (id) => (element(`${id}-number`).value === "" ? null : Math.max(0, Number(element(`${id}-number`).value)));
  let shownPoint = null;

  for (const [id, [, reach]] of Object.entries(controls)) {
    const [slider, number] = [element(id), element(`${id}-number`)];
    slider.parentElement.hidden = study.fixed.includes(id);
    slider.min = 0;
    slider.max = Number((reach || 1).toPrecision(2));
    // The number is what counts, so that the figure shown is the figure used.
    slider.addEventListener("input", () => { number.value = Number(Number(slider.value).toPrecision(4)); update(); });
    number.addEventListener("input", () => { slider.value = number.value || (id.includes("budget") ? slider.max : 0); update(); });
  }
  element("beat-best").addEventListener("change", update);
  element("reset").addEventListener("click", reset);
  const marker = { x: [], y: [], mode: "markers", marker: { size: 17, color: "#d9730d" }, showlegend: false, hoverinfo: "skip" };
  draw("frontier", { ...study.figure, data: [...study.figure.data, marker] });
  reset();

  function reset() {
    for (const [id, [start]] of Object.entries(controls)) {
      element(id).value = start ?? element(id).max;
      element(`${id}-number`).value = start ?? "";
    }
    element("beat-best").checked = study.beatBest;
    update();
  }

  function update() {
    const [linear, quadratic, beatBest] = [read("linear") ?? 0, read("quadratic") ?? 0, element("beat-best").checked];
    const within = (value, limit) => value <= (limit ?? Infinity) * (1 + study.slack);
    const cost = (point) => total(point, linear, quadratic);
    const lenient = (point) => ({ ...point, loss: Math.max(0, point.loss * (1 - study.lossSlack) - study.slack * typical) });
    const accurate = study.points.filter((point) => !beatBest || lenient(point).loss <= study.bestSingle);
    const affordable = accurate.filter((point) => within(point.input, read("input-budget")));
    const best = affordable.reduce((least, point) => (least && cost(least) <= cost(point) ? least : point), null);
    const chosen = best && within(cost(lenient(best)), read("budget")) ? best : null;
    const moved = beatBest !== study.beatBest || Object.entries(controls).some(([id, [start]]) => read(id) !== start);
    let lines = ["No purchase meets these limits.", "No choice allowed by the rules is that accurate."];
    if (chosen) {
      const errors = cost(chosen) - chosen.input;
      const sum = `Total ${money(cost(chosen))} = forecasts ${money(chosen.input)} + errors ${money(errors)}`;
      lines = [chosen.decision, chosen.use, `${sum}, at ${study.lossName} ${show(chosen.loss)}.`];
    } else if (best) {
      lines[1] = `The smallest budget that works is ${inFull(roundUp(cost(best)))}.`;
    } else if (accurate.length) {
      lines[1] = `The smallest budget for forecasts that works is ${inFull(roundUp(accurate[0].input))}.`;
    }
    element("answer").replaceChildren(...lines.map((line) => made("p", {}, line)));
    element("answer").dataset.total = chosen ? cost(chosen) : "";
    element("moved").hidden = !moved;
    Plotly.restyle("frontier", { x: [chosen ? [chosen.input] : []], y: [chosen ? [chosen.loss] : []] }, [1]);
    for (const [place, text] of original) place.textContent = text;
    if (moved || !study.decides) showSettings(linear, quadratic, beatBest);
    if (study.isFrontier) showFrontier(cost);
    if (study.decides) showPurchase(chosen, moved);
    if (study.decides && moved) showDecision(chosen, lines, cost);
  }

  function showSettings(linear, quadratic, beatBest) {
    const limits = [["budget", read("budget")], ["input_budget", read("input-budget")]].filter(([, value]) => value !== null);
    const settings = [`error_cost = { linear = ${linear}, quadratic = ${quadratic} }`, ...limits.map((pair) => pair.join(" = "))];
    model.textContent = [study.model, ...settings, ...(beatBest ? ["beat_best = true"] : [])].join("\n");
  }

  function showFrontier(cost) {
    const parts = { total_cost: cost, error_cost: (point) => cost(point) - point.input };
    for (const heading of document.querySelectorAll("th")) {
      const part = parts[heading.textContent];
      for (const row of part ? heading.closest("table").tBodies[0].rows : []) {
        row.cells[heading.cellIndex].textContent = money(part(study.points[row.sectionRowIndex]));
      }
    }
  }

  function showDecision(chosen, lines, cost) {
    heading.textContent = chosen ? `${chosen.decision} That costs ${chosen.input ? amount(chosen.input) : "nothing"}.` : lines[0];
    if (!chosen) return void (lead.textContent = lines[1]);
    const sentences = [chosen.use, `Errors cost ${amount(cost(chosen) - chosen.input)}, which makes ${amount(cost(chosen))} in all.`];
    const original = study.points[study.decided];
    if (original && original !== chosen) sentences.push(`At these rates the original purchase would make ${amount(cost(original))}.`);
    lead.textContent = sentences.join(" ");
  }

  function showPurchase(chosen, moved) {
    const index = study.points.indexOf(chosen);
    const other = moved && !(chosen && study.keepsDecided && index === study.decided);
    const stale = { always: false, purchase: other, settings: moved };
    for (const part of document.querySelectorAll("[data-holds]")) part.hidden = stale[part.dataset.holds];
    if (shownPoint === (shownPoint = other ? index : null)) return;
    element("other").querySelectorAll(".plot").forEach((plot) => Plotly.purge(plot));
    element("other").replaceChildren();
    for (const figure of other && chosen ? chosen.figures : []) {
      draw(element("other").appendChild(made("div", { className: "figure plot" })), figure);
    }
    if (other && chosen) element("other").append(element(`point-${index}`).content.cloneNode(true));
    if (!other) drawn().forEach((plot) => Plotly.Plots.resize(plot));
  }
}
