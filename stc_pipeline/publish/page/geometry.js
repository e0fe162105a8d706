// The roads' shapes, on a flat map in metres with y running down.

// The carriageways of a divided road lie no further apart than this.
const WIDEST_DIVIDE_M = 120;

const eastMetresOf = ({ lat, metresPerDegree }) => metresPerDegree * Math.cos((lat * Math.PI) / 180);

function metresOf({ network: { lines: { origin } } }, lon, lat) {
  return [(((lon - origin.lon + 540) % 360) - 180) * eastMetresOf(origin), (origin.lat - lat) * origin.metresPerDegree];
}

function degreesOf({ network: { lines: { origin } } }, x, y) {
  return [origin.lon + x / eastMetresOf(origin), origin.lat - y / origin.metresPerDegree];
}

// Like the box of all segments, but without the odd long road out of town.
function coreBoxOf({ starts, xs, ys }) {
  const spare = Math.floor(starts.length / 1000);
  const [east, south] = [xs, ys].map((values) =>
    Float64Array.from(starts.subarray(1), (end) => values[end - 1]).sort(),
  );
  return [east[spare], south[spare], east.at(-1 - spare), south.at(-1 - spare)];
}

// West, north, east and south of some segments, in metres.
function boxOf({ starts, xs, ys }, segments) {
  const box = [Infinity, Infinity, -Infinity, -Infinity];
  for (const segment of segments) {
    for (let p = starts[segment]; p < starts[segment + 1]; p++) {
      box[0] = Math.min(box[0], xs[p]);
      box[1] = Math.min(box[1], ys[p]);
      box[2] = Math.max(box[2], xs[p]);
      box[3] = Math.max(box[3], ys[p]);
    }
  }
  return box;
}

// For each point of a two-way road, the step that moves its line one pixel towards the side that it is driven on.
function sidesOf({ lines: { starts, xs, ys }, network, keepsLeft }) {
  const sides = { xs: new Float32Array(xs.length), ys: new Float32Array(xs.length) };
  network.isTwoWay.forEach((isTwoWay, s) => {
    const [first, last] = [starts[s], starts[s + 1] - 1];
    for (let p = first; isTwoWay && p <= last; p++) {
      const [inX, inY] = direction(xs, ys, Math.max(p - 1, first), p);
      const [outX, outY] = direction(xs, ys, p, Math.min(p + 1, last));
      const reach = (keepsLeft ? -1 : 1) / Math.max(1 + inX * outX + inY * outY, 0.5);
      sides.xs[p] = -(inY + outY) * reach;
      sides.ys[p] = (inX + outX) * reach;
    }
  });
  return sides;
}

// The unit vector from one point to another; zero if they coincide.
function direction(xs, ys, from, to) {
  const [dx, dy] = [xs[to] - xs[from], ys[to] - ys[from]];
  const length = Math.sqrt(dx * dx + dy * dy) || 1;
  return [dx / length, dy / length];
}

// The same road in the other direction, or -1: the nearest of its name that runs against it, abreast of its middle.
function oppositeOf({ lines: { starts, xs, ys }, network: { name, roadClass, hasName, isTwoWay } }, segment) {
  const middle = (starts[segment] + starts[segment + 1]) >> 1;
  const [x, y] = [xs, ys].map((values) => (values[middle - 1] + values[middle]) / 2);
  const [aheadX, aheadY] = direction(xs, ys, middle - 1, middle);
  // A motorway's carriageways may have different names, while two nameless roads need not be the same road.
  const isSameRoad = (s) =>
    isTwoWay[segment]
      ? isTwoWay[s]
      : (hasName[s] && name[s] === name[segment]) || (roadClass[s] === "motorway" && roadClass[segment] === "motorway");
  let [nearest, least] = [-1, WIDEST_DIVIDE_M];
  for (let s = 0; s < name.length; s++) {
    if (s === segment || !isSameRoad(s)) continue;
    for (let p = starts[s] + 1; p < starts[s + 1]; p++) {
      const [dx, dy] = direction(xs, ys, p - 1, p);
      const [along, beyond] = [p - 1, p].map((end) => (x - xs[end]) * dx + (y - ys[end]) * dy);
      const [off, apart] = [Math.max(-along, beyond, 0), Math.abs((x - xs[p]) * dy - (y - ys[p]) * dx)];
      if (dx * aheadX + dy * aheadY < -0.7 && off <= apart && off + apart < least) [nearest, least] = [s, off + apart];
    }
  }
  return nearest;
}
