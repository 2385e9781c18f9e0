// A uPlot chart in a card, described by layers, that follows its card's width and the theme.

import { el, patch } from "./dom.js";
import * as format from "./format.js";

const HEIGHT = 250;
const darkTheme = matchMedia("(prefers-color-scheme: dark)");
const colour = (name) => getComputedStyle(document.body).getPropertyValue(`--${name}`).trim();
// A whole number, since uPlot would scale only the digits after the point.
const font = (scale = 1) => `${12 * scale}px ${getComputedStyle(document.body).fontFamily}`;

const STYLES = {
  line: (stroke) => ({ stroke, width: 1.75 }),
  dashed: (stroke) => ({ stroke, width: 1.75, dash: [5, 4] }),
  area: (stroke) => ({ stroke, width: 1.75, fill: `${stroke}26` }),
  edge: (stroke) => ({ stroke: `${stroke}40`, width: 1 }),
  dots: (fill) => ({
    paths: () => null,
    points: { show: true, size: 2.5, width: 0, fill: `${fill}99` },
  }),
};

/**
 * `draw` takes {title, subtitle, layers, marks, key, xRange, yRange, describe}.
 * A layer is {x, y, style, tone}; two "edge" layers in a row are filled between.
 * A mark is {x or y, text, tone}. `describe(x, values)` labels the point under the pointer.
 */
export class Chart {
  #head = el("header");
  #area = el("div.plot", { role: "img" });
  #foot = el("p.key");
  #plot;
  #chart;
  #pointedAt = false;
  card = el("section.card.chart", {}, this.#head, this.#area, this.#foot);

  constructor() {
    new ResizeObserver(() => this.#render()).observe(this.#area);
    darkTheme.addEventListener("change", () => this.#render());
    this.#area.addEventListener("pointerenter", () => (this.#pointedAt = true));
    this.#area.addEventListener("pointerleave", () => {
      this.#pointedAt = false;
      this.#render();
    });
  }

  /** Take it off the page, and forget what it showed. */
  clear() {
    this.card.remove();
    this.#plot?.destroy();
    [this.#plot, this.#chart, this.#pointedAt] = [];
  }

  draw(chart) {
    this.#chart = chart;
    // A chart is not redrawn while the pointer is over it.
    if (!this.#pointedAt) this.#render();
  }

  #render() {
    const chart = this.#chart;
    if (!chart || !this.#area.clientWidth) return;
    patch(this.#head, el("h2", {}, chart.title), el("span.detail", {}, chart.subtitle));
    this.#area.setAttribute("aria-label", chart.title);
    this.#showKey();
    this.#plot?.destroy();
    const data = uPlot.join(chart.layers.map((layer) => [layer.x, layer.y]));
    this.#plot = new uPlot(this.#options(chart), data, this.#area);
  }

  #options({ layers, marks, xRange, yRange }) {
    const series = ({ style, tone }) => ({
      points: { show: false },
      ...STYLES[style](colour(tone)),
    });
    const edges = layers.flatMap((layer, index) => (layer.style === "edge" ? [index + 1] : []));
    const fill = edges.length && `${colour(layers[edges[0] - 1].tone)}26`;
    return {
      width: this.#area.clientWidth,
      height: HEIGHT,
      padding: [18, 20, 0, 0],
      legend: { show: false },
      cursor: { y: false, points: { show: false }, drag: { x: false } },
      scales: { x: { time: false, range: xRange }, y: { range: yRange } },
      axes: [
        { ...axis(), size: 26, space: 55, grid: { show: false } },
        { ...axis(), size: 52 },
      ],
      series: [{}, ...layers.map(series)],
      bands: edges.length ? [{ series: [edges[1], edges[0]], fill }] : [],
      hooks: {
        draw: [(plot) => marks.forEach((mark) => drawMark(plot, mark))],
        setCursor: [(plot) => this.#describe(plot)],
      },
    };
  }

  #showKey() {
    const entry = ([text, style, tone]) =>
      el("span", {}, el("i", { "data-style": style, "--tone": `var(--${tone})` }), text);
    patch(this.#foot, this.#chart?.key.map(entry));
  }

  #describe({ cursor, data }) {
    if (cursor.idx == null) return this.#showKey();
    const x = data[0][cursor.idx];
    const at = ({ x: xs, y }) =>
      x < xs[0] || x > xs.at(-1) ? null : y[xs.findLastIndex((v) => v <= x)];
    patch(this.#foot, el("output", {}, this.#chart.describe(x, this.#chart.layers.map(at))));
  }
}

const axis = () => ({
  stroke: colour("muted"),
  font: font(),
  ticks: { show: false },
  grid: { stroke: colour("line"), width: 1 },
  values: (_, splits) => {
    const short = splits.map(format.compact);
    return new Set(short).size === short.length ? short : splits.map(format.clock);
  },
});

function drawMark(plot, { x, y, text, tone }) {
  const { ctx, bbox } = plot;
  const [scale, upright] = [uPlot.pxRatio, y === undefined];
  const at = Math.round(plot.valToPos(upright ? x : y, upright ? "x" : "y", true));
  const [start, length] = upright ? [bbox.left, bbox.width] : [bbox.top, bbox.height];
  if (at < start || at > start + length) return;
  ctx.save();
  ctx.strokeStyle = ctx.fillStyle = colour(tone);
  ctx.lineWidth = scale;
  ctx.setLineDash(upright ? [2 * scale, 3 * scale] : []);
  ctx.beginPath();
  ctx.moveTo(...(upright ? [at, bbox.top] : [bbox.left, at]));
  ctx.lineTo(...(upright ? [at, bbox.top + bbox.height] : [bbox.left + bbox.width, at]));
  ctx.stroke();
  Object.assign(ctx, {
    font: font(scale),
    textBaseline: "bottom",
    textAlign: upright ? "center" : "left",
  });
  ctx.fillText(text, upright ? at : bbox.left + 4 * scale, (upright ? bbox.top : at) - 3 * scale);
  ctx.restore();
}
