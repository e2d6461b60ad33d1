"use strict";
const data = JSON.parse(document.getElementById("data").textContent);
const element = (id) => document.getElementById(id);
const made = (tag, properties = {}, ...children) => {
  const node = Object.assign(document.createElement(tag), properties);
  node.append(...children);
  return node;
};
const show = (value, digits = 6) => String(Number(value.toPrecision(digits)));
const draw = (place, figure) =>
  Plotly.newPlot(place, figure.data, { ...structuredClone(figure.layout), template: data.template }, { responsive: true, displayModeBar: false });
const drawn = () => [...document.querySelectorAll(".js-plotly-plot")].filter((plot) => plot.offsetParent);
data.figures.forEach((figure, index) => draw(`figure-${index}`, figure));

// A chart keeps the width of the screen unless it is told that of the paper.
addEventListener("beforeprint", () => drawn().forEach((plot) => Plotly.relayout(plot, { width: 660 })));
addEventListener("afterprint", () => drawn().forEach((plot) => Plotly.relayout(plot, { width: null })));
