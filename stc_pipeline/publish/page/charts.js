// Small SVG charts whose horizontal axis is the day.

const MARGIN = { left: 34, right: 8, top: 8, bottom: 18 };

// The least round number that is at least `value` and whose half is round too.
function roundUp(value) {
  const power = 10 ** Math.floor(Math.log10(value));
  return [1, 2, 3, 4, 5, 6, 8, 10].find((step) => step * power >= value) * power;
}

function labelledFrames(data, width) {
  const frames = [...data.clockS.keys()];
  if (data.isHourly) return frames.filter((frame) => frame % Math.ceil((40 * data.nFrames) / width) === 0);
  if (data.isLive) return frames.filter((frame) => frame % Math.ceil(data.nFrames / 4) === 0 && frame < data.nFrames - 1);
  const every = width > 600 ? 2 : width > 290 ? 4 : width > 180 ? 6 : 12;
  const times = Array.from({ length: 24 / every }, (_, n) => n * every * 3600);
  // The clocks may have skipped one.
  return times.filter((time) => Math.abs(data.clockS[frameAt(data, time)] - time) < data.frameS).map((time) => frameAt(data, time));
}

function hourOf({ clockS, isLive }, frame) {
  return formatClock(isLive ? clockS[frame] : Math.round(clockS[frame] / 3600) * 3600);
}

class DayChart {
  constructor(svg, data, top, label) {
    Object.assign(this, { svg, data, top });
    const { width, height } = svg.getBoundingClientRect();
    this.x = (frame) => MARGIN.left + (frame / Math.max(data.nFrames - 1, 1)) * (width - MARGIN.left - MARGIN.right);
    this.y = (value) => MARGIN.top + (1 - Math.min(value / top, 1)) * (height - MARGIN.top - MARGIN.bottom);
    svg.replaceChildren();
    for (const value of [0, top / 2, top]) {
      this.level(value, "grid");
      this.add("text", { x: MARGIN.left - 5, y: this.y(value) + 3.5, "text-anchor": "end" }, label(value));
    }
    for (const frame of labelledFrames(data, width)) {
      const place = { x: this.x(frame), y: height - 2, "text-anchor": "middle" };
      this.add("text", place, hourOf(data, frame));
    }
  }

  add(tag, attributes, text = "") {
    const shape = document.createElementNS(this.svg.namespaceURI, tag);
    for (const [name, value] of Object.entries(attributes)) shape.setAttribute(name, value);
    shape.textContent = text;
    return this.svg.appendChild(shape);
  }

  points(values) {
    return Array.from(values, (value, frame) => `${this.x(frame).toFixed(1)},${this.y(value).toFixed(1)}`);
  }

  level(value, style) {
    this.add("line", {
      class: style,
      x1: this.x(0),
      x2: this.x(this.data.nFrames - 1),
      y1: this.y(value),
      y2: this.y(value),
    });
  }

  line(values, style) {
    this.add("polyline", { class: style, points: this.points(values).join(" ") });
  }

  area(lows, highs, attributes) {
    this.add("polygon", { ...attributes, points: [...this.points(highs), ...this.points(lows).reverse()].join(" ") });
  }

  stack(layers, colours) {
    let floor = layers[0].map(() => 0);
    layers.forEach((values, i) => {
      const roof = values.map((value, frame) => floor[frame] + value);
      this.area(floor, roof, { fill: colours[i] });
      floor = roof;
    });
  }

  dots(values, isShown) {
    const shown = this.points(values).filter((_, frame) => isShown[frame]);
    this.add("path", { class: "dots", d: shown.map((point) => `M${point}h0`).join("") });
  }

  moveCursor(frame) {
    this.cursor ??= this.add("line", { class: "cursor", y1: this.y(this.top), y2: this.y(0) });
    this.cursor.setAttribute("transform", `translate(${this.x(frame)})`);
  }

  frameUnder(event) {
    const share = (event.clientX - this.svg.getBoundingClientRect().left - this.x(0)) / (this.x(1) - this.x(0));
    return Math.min(Math.max(Math.round(share), 0), this.data.nFrames - 1);
  }
}

function stackedChart(svg, data, layers, colours) {
  const highest = Math.max(...layers[0].map((_, frame) => layers.reduce((sum, layer) => sum + layer[frame], 0)));
  const chart = new DayChart(
    svg,
    data,
    Math.min(roundUp(Math.max(highest, 0.2)), 100),
    (value) => `${Number(value.toPrecision(3))}%`,
  );
  chart.stack(layers, colours);
  return chart;
}

// The first frame that has not ended by that time on the clock.
function frameAt({ clockS, frameS, nFrames }, seconds) {
  const frame = clockS.findIndex((start) => start + frameS > seconds);
  return frame < 0 ? nFrames - 1 : frame;
}
