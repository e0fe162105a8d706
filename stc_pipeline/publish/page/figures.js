// The charts of a study. Each is drawn at the width that it is shown at, so its text has one size on every screen.

const FIGURE_FONT = "Helvetica, Arial, sans-serif";
const FIGURE_TEXT_PX = 12;
const [SOFT, RULE, ACCENT] = ["#5b6775", "#dde2e7", "#1f5f93"];
const SAVED = { width: 900, margin: 12, head: 52, pngScale: 2 };
const textRuler = document.createElement("canvas").getContext("2d");

function shape(parent, tag, attributes = {}) {
  const made = document.createElementNS("http://www.w3.org/2000/svg", tag);
  for (const [name, value] of Object.entries(attributes)) made.setAttribute(name, value);
  parent?.append(made);
  return made;
}

function textWidth(words, size = FIGURE_TEXT_PX) {
  textRuler.font = `${size}px ${FIGURE_FONT}`;
  return textRuler.measureText(words).width;
}

// Cut short if it is wider than `room`. Its style is its own, so that a saved picture needs no style sheet.
function writeText(parent, x, y, words, { anchor = "start", fill = INK, size = FIGURE_TEXT_PX, room = Infinity } = {}) {
  // XML has no way to write a control character.
  const letters = [...words.replace(/\p{Cc}/gu, " ")].slice(0, 300);
  while (letters.length > 1 && textWidth(letters.join(""), size) > room) letters.splice(-2, 2, "…");
  const style = `font: ${size}px ${FIGURE_FONT}; fill: ${fill}`;
  shape(parent, "text", { x, y, "text-anchor": anchor, style }).textContent = letters.join("");
}

function standAlone(title, draw) {
  const { width, margin, head } = SAVED;
  const svg = shape(null, "svg", { width });
  shape(svg, "rect", { width: "100%", height: "100%", fill: "#fff" });
  writeText(svg, margin, 22, title, { size: 16, room: width - 2 * margin });
  const about = ["title", "subtitle"].map((id) => byId(id).textContent).join(" · ");
  writeText(svg, margin, 40, about, { fill: SOFT, room: width - 2 * margin });
  const height = draw(shape(svg, "g", { transform: `translate(${margin} ${head})` }), width - 2 * margin);
  svg.setAttribute("height", head + height + margin);
  return new Blob([new XMLSerializer().serializeToString(svg)], { type: "image/svg+xml" });
}

async function asPng(svgFile) {
  const image = Object.assign(new Image(), { src: URL.createObjectURL(svgFile) });
  await image.decode();
  const canvas = new OffscreenCanvas(SAVED.pngScale * image.width, SAVED.pngScale * image.height);
  canvas.getContext("2d").drawImage(image, 0, 0, canvas.width, canvas.height);
  return canvas.convertToBlob();
}

// `draw` takes a parent and a width, and returns the height that it used.
function addFigure(title, draw) {
  const svg = shape(null, "svg", { role: "img", "aria-label": title });
  const buttons = Object.entries({ png: asPng, svg: (file) => file }).map(([suffix, convert]) => {
    const onclick = async () => saveFile(title, suffix, await convert(standAlone(title, draw)));
    return element("button", { className: "link", onclick }, `Save as ${suffix.toUpperCase()}`);
  });
  byId("charts").append(element("section", {}, element("h2", {}, title), svg, ...buttons));
  let drawnWidth;
  function redraw() {
    if (svg.clientWidth === drawnWidth) return;
    svg.replaceChildren();
    svg.setAttribute("height", draw(svg, (drawnWidth = svg.clientWidth)));
  }
  redraw();
  new ResizeObserver(() => requestAnimationFrame(redraw)).observe(svg);
}

// Each item has a `name` and a figure that is `said`, over whatever `drawBar` puts in the 10 pixels below them.
function drawList(parent, width, items, drawBar, top = 0) {
  const step = 33;
  items.forEach((item, at) => {
    const group = shape(parent, "g", { transform: `translate(0 ${top + step * at})`, "data-row": item.index });
    shape(group, "rect", { width, height: step, fill: "#fff" });
    writeText(group, 0, 13, item.name, { room: width - textWidth(item.said) - 10 });
    writeText(group, width, 13, item.said, { anchor: "end" });
    drawBar(shape(group, "g", { transform: "translate(0 18)" }), item);
  });
  return top + step * items.length;
}

// The chosen hours from left to right, with a gap where some are left out. `periods` are pairs of seconds.
function drawClockAxis(parent, periods, left, right, y) {
  const gap = periods.length > 1 ? Math.min(40, (right - left) / (3 * periods.length)) : 0;
  const lengthOf = (some) => sum(some.map(([from, to]) => to - from));
  const perSecond = (right - left - gap * (periods.length - 1)) / lengthOf(periods);
  function xOf(seconds) {
    const at = periods.findLastIndex(([from]) => from <= seconds);
    return left + gap * at + perSecond * (lengthOf(periods.slice(0, at)) + seconds - periods[at][0]);
  }
  const room = textWidth("00:00") + 5;
  const every = [1, 2, 3, 4, 6, 12].find((hours) => hours * 3600 * perSecond >= room) ?? 12;
  const hours = Array.from({ length: 24 / every }, (_, n) => n * every * 3600);
  const labelled = [];
  for (const seconds of [...periods.flat(), ...hours.filter((hour) => periods.some(([from, to]) => from < hour && hour < to))]) {
    const x = xOf(seconds);
    if (labelled.some((other) => Math.abs(other - x) < room)) continue;
    labelled.push(x);
    shape(parent, "path", { d: `M${x} ${y}v4`, stroke: SOFT });
    writeText(parent, x, y + 17, formatClock(seconds), { anchor: "middle", fill: SOFT });
  }
  return xOf;
}

// A chart over the chosen hours, with levels at 0, half of `top` and `top`. Returns where a time and a value lie.
function drawClockChart(parent, width, periods, top, unit) {
  const [left, right, roof, floor] = [32, width - 18, 26, 126];
  const yOf = (value) => floor - ((floor - roof) * value) / top;
  writeText(parent, 0, 11, unit, { fill: SOFT });
  for (const value of [0, top / 2, top]) {
    shape(parent, "path", { d: `M${left} ${yOf(value)}H${right}`, stroke: RULE });
    writeText(parent, left - 6, yOf(value) + 4, String(Number(value.toPrecision(3))), { anchor: "end", fill: SOFT });
  }
  return { xOf: drawClockAxis(parent, periods, left, right, floor), yOf, height: floor + 22 };
}
