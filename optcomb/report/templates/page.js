"use strict";
const data = JSON.parse(document.getElementById("data").textContent);
const config = { responsive: true, displayModeBar: false };
data.figures.forEach((figure, index) => Plotly.newPlot(`figure-${index}`, figure.data, figure.layout, config));
if (data.sliders) explore(data.sliders);

function explore(study) {
  const element = (id) => document.getElementById(id);
  const show = (value) => String(Number(value.toPrecision(6)));
  const money = (value) => (value >= 1 && value < 1e6 && !Number.isInteger(value) ? value.toFixed(3) : show(value));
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
  for (const [id, [start, reach]] of Object.entries(controls)) {
    const slider = element(id);
    const number = element(`${id}-number`);
    if (study.fixed.includes(id)) slider.parentElement.style.display = "none";
    slider.min = 0;
    slider.max = Number((reach || 1).toPrecision(2));
    slider.value = start ?? slider.max;
    number.value = start ?? "";
    // The number is what counts, so that the figure shown is the figure used.
    slider.addEventListener("input", () => { number.value = Number(Number(slider.value).toPrecision(4)); update(); });
    number.addEventListener("input", () => { slider.value = number.value || (id.includes("budget") ? slider.max : 0); update(); });
  }
  element("beat-best").checked = study.beatBest;
  element("beat-best").addEventListener("change", update);
  const marker = { x: [], y: [], mode: "markers", marker: { size: 17, color: "#d9730d" }, showlegend: false, hoverinfo: "skip" };
  Plotly.newPlot("frontier", [...study.figure.data, marker], study.figure.layout, config).then(update);

  function update() {
    const read = (id, empty) => (element(`${id}-number`).value === "" ? empty : Math.max(0, Number(element(`${id}-number`).value)));
    const within = (value, limit) => value <= limit * (1 + study.slack);
    const cost = (point) => total(point, read("linear", 0), read("quadratic", 0));
    const lenient = (point) => ({ ...point, loss: Math.max(0, point.loss * (1 - study.lossSlack) - study.slack * typical) });
    const accurate = study.points.filter((point) => !element("beat-best").checked || lenient(point).loss <= study.bestSingle);
    const affordable = accurate.filter((point) => within(point.input, read("input-budget", Infinity)));
    const best = affordable.reduce((least, point) => (least && cost(least) <= cost(point) ? least : point), null);
    const chosen = best && within(cost(lenient(best)), read("budget", Infinity)) ? best : null;
    let lines = ["Infeasible.", "No choice allowed by the rules is that accurate."];
    if (chosen) {
      lines = [
        `Buy ${chosen.bought}`,
        `Total ${money(cost(chosen))} = input ${money(chosen.input)} + error ${money(cost(chosen) - chosen.input)}, ` +
          `at ${study.lossName} ${show(chosen.loss)}`,
      ];
    } else if (best) {
      lines[1] = `The smallest budget that works is ${roundUp(cost(best))}.`;
    } else if (accurate.length) {
      lines[1] = `The smallest input budget that works is ${roundUp(accurate[0].input)}.`;
    }
    const answer = element("answer");
    answer.replaceChildren(...lines.map((line) => Object.assign(document.createElement("p"), { textContent: line })));
    answer.dataset.total = chosen ? cost(chosen) : "";
    Plotly.restyle("frontier", { x: [chosen ? [chosen.input] : []], y: [chosen ? [chosen.loss] : []] }, [1]);
  }
}
