// Street names. There is no base map, so they are how a reader finds their way.

const LABEL_FONT = '11px Inter, system-ui, "Segoe UI", Helvetica, Arial, sans-serif';
const LABEL_CELL_PX = 26;
const PIXELS_PER_LABEL = 26000;

// Each street with its segments, the most important first.
function listStreets({ name, hasName, lengthM }, grades) {
  const streets = new Map();
  name.forEach((text, segment) => {
    if (!hasName[segment]) return;
    if (!streets.has(text)) streets.set(text, { name: text, segments: [] });
    streets.get(text).segments.push(segment);
  });
  for (const street of streets.values()) {
    street.weight = street.segments.reduce((sum, segment) => sum + lengthM[segment] * 3 ** grades[segment], 0);
  }
  return [...streets.values()].sort((a, b) => b.weight - a.weight);
}

// One label a street, for as many streets as fit without touching each other or the `pins`.
function placeLabels(context, streets, { starts, xs, ys }, view, pins) {
  const cellOf = (x, y) => `${Math.floor(x / LABEL_CELL_PX)},${Math.floor(y / LABEL_CELL_PX)}`;
  const taken = new Set();
  const take = (x, y) => [-12, 12].forEach((dx) => [-12, 12].forEach((dy) => taken.add(cellOf(x + dx, y + dy))));
  const isFree = ([x, y]) => x > 8 && y > 56 && x < view.width - 8 && y < view.height - 24 && !taken.has(cellOf(x, y));
  pins.forEach(({ x, y }) => take(x, y));
  context.font = LABEL_FONT;

  const labels = [];
  for (const { name, segments } of streets) {
    if (labels.length >= (view.width * view.height) / PIXELS_PER_LABEL) break;
    const spots = segments.map((segment) => spotOn(starts[segment], starts[segment + 1])).filter((s) => isFree(s.at));
    if (!spots.length) continue;
    const width = context.measureText(name).width;
    const centre = [0, 1].map((axis) => spots.reduce((sum, spot) => sum + spot.at[axis], 0) / spots.length);
    const away = ({ at }) => Math.hypot(at[0] - centre[0], at[1] - centre[1]);
    spots.sort((a, b) => away(a) - away(b));
    // A name much longer than its street would seem to belong to another.
    if (2 * away(spots.at(-1)) + spots[0].length < 0.8 * width) continue;
    // A short piece, such as a link at a junction, may run across the street's true direction.
    const usual = Float64Array.from(spots, ({ length }) => length).sort()[spots.length >> 1];
    const spot = spots.find((spot) => spot.length >= 0.8 * usual && pointsUnder(spot, width).every(isFree));
    if (!spot) continue;
    pointsUnder(spot, width).forEach((point) => take(...point));
    labels.push({ name, ...spot });
  }
  return labels;

  // The middle of a segment's longest straight piece.
  function spotOn(start, end) {
    const size = (p) => Math.hypot(xs[p + 1] - xs[p], ys[p + 1] - ys[p]);
    let p = start;
    for (let q = start + 1; q < end - 1; q++) if (size(q) > size(p)) p = q;
    return {
      at: [((xs[p] + xs[p + 1]) / 2) * view.scale + view.left, ((ys[p] + ys[p + 1]) / 2) * view.scale + view.top],
      angle: Math.atan((ys[p + 1] - ys[p]) / (xs[p + 1] - xs[p])) || 0,
      length: size(p) * view.scale,
    };
  }
}

function pointsUnder({ at: [x, y], angle }, width) {
  const count = Math.ceil(width / 12);
  return Array.from({ length: count + 1 }, (_, i) => {
    const along = (i / count - 0.5) * width;
    return [x + along * Math.cos(angle), y + along * Math.sin(angle)];
  });
}

// Beside the road and not on it, so that its colour stays in sight.
function drawLabels(context, labels, asidePx) {
  Object.assign(context, { font: LABEL_FONT, lineWidth: 3.5, strokeStyle: GROUND, fillStyle: "#39434f" });
  for (const { name, at, angle } of labels) {
    context.save();
    context.translate(...at);
    context.rotate(angle);
    context.strokeText(name, 0, -asidePx);
    context.fillText(name, 0, -asidePx);
    context.restore();
  }
}
