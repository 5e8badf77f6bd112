// Small SVG plots of points with error bars, and of the models fitted to them.
"use strict";

const PLOT = { width: 420, height: 190, left: 56, right: 10, top: 8, bottom: 34 };

function draw(parent, tag, attributes, text = "") {
  const node = document.createElementNS("http://www.w3.org/2000/svg", tag);
  for (const [name, value] of Object.entries(attributes)) node.setAttribute(name, value);
  node.textContent = text;
  parent.append(node);
}

function axis(values, from, to) {
  const [least, most] = [Math.min(...values), Math.max(...values)];
  const margin = (most - least) * 0.04 || 1;
  const [low, high] = [least - margin, most + margin];
  const decade = 10 ** Math.floor(Math.log10((high - low) / 6));
  const step = decade * [1, 2, 5, 10].find((factor) => (high - low) / (decade * factor) <= 6.5);
  const ticks = [];
  for (let i = Math.ceil(low / step); i * step <= high; i++) ticks.push(Number((i * step).toPrecision(6)));
  return { ticks, at: (value) => from + ((value - low) / (high - low)) * (to - from) };
}

function plot(svg, curve, models, xLabel, yLabel) {
  const { width, height, left, right, top, bottom } = PLOT;
  const floor = height - bottom;
  svg.replaceChildren();
  svg.setAttribute("viewBox", `0 0 ${width} ${height}`);
  svg.setAttribute("aria-label", `${yLabel} against ${xLabel}`);
  if (!curve?.position.length) return draw(svg, "text", { x: 0, y: 20 }, "Not measured");

  // The typical error sets the range: one bin beside a bright star would otherwise flatten the rest.
  const typical = [...curve.error].sort((a, b) => a - b)[curve.error.length >> 1];
  const shown = curve.value.filter((_, i) => curve.error[i] <= 3 * typical);
  const x = axis(curve.position, left, width - right);
  const y = axis([0, ...shown.flatMap((v) => [v - typical, v + typical]), ...models.flatMap((m) => m.value)], floor, top);
  const inside = (value) => Math.min(Math.max(y.at(value), top), floor);

  for (const tick of y.ticks) {
    draw(svg, "line", { x1: left, x2: width - right, y1: y.at(tick), y2: y.at(tick) });
    draw(svg, "text", { x: left - 5, y: y.at(tick) + 4, "text-anchor": "end" }, tick);
  }
  for (const tick of x.ticks) draw(svg, "text", { x: x.at(tick), y: floor + 14, "text-anchor": "middle" }, tick);
  draw(svg, "text", { x: (left + width) / 2, y: height - 4, "text-anchor": "middle" }, xLabel);
  draw(svg, "text", { transform: `translate(10 ${floor / 2}) rotate(-90)`, "text-anchor": "middle" }, yLabel);

  if (!models.length) {
    const points = curve.position.map((position, i) => `${x.at(position)},${inside(curve.value[i])}`).join(" ");
    draw(svg, "polyline", { class: "thread", points });
  }
  curve.position.forEach((position, i) => {
    const [at, value, error] = [x.at(position), curve.value[i], curve.error[i]];
    draw(svg, "line", { class: "data", x1: at, x2: at, y1: inside(value - error), y2: inside(value + error) });
    if (inside(value) === y.at(value)) draw(svg, "circle", { class: "data", cx: at, cy: y.at(value), r: 1.6 });
  });
  models.forEach((model, i) => {
    const points = model.position.map((position, j) => `${x.at(position)},${y.at(model.value[j])}`).join(" ");
    draw(svg, "polyline", { class: model.name, points });
    const label = model.name === "seeing" ? "- - seeing alone" : "— defocused";
    draw(svg, "text", { class: model.name, x: width - right, y: top + 10 + 13 * i, "text-anchor": "end" }, label);
  });
}
