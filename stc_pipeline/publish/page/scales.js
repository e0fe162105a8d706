// Colours and words.

// Slowest first. Warm against cool, never red against green, and each differs from the next in lightness too.
const COLOURS = ["#54093f", "#cf2e35", "#f5a033", "#a3cbe3", "#3b82b8"];
const INK = "#1c2530";
const GREY = "#d3d7dc";
const GROUND = "#f7f8f9";

// The data are in km/h and metres whatever is shown. `kmh` and `metres` give the size of a unit.
const METRIC = {
  speed: { name: "km/h", kmh: 1, breaks: [10, 15, 25, 45] },
  short: { name: "m", metres: 1 },
  long: { name: "km", metres: 1000 },
};
const MILES = {
  speed: { name: "mph", kmh: 1.609344, breaks: [6, 10, 15, 30] },
  short: { name: "ft", metres: 0.3048 },
  long: { name: "mi", metres: 1609.344 },
};
const N_SLOW_CLASSES = 3;

function scalesIn({ speed: { name, kmh, breaks } }) {
  return {
    share: { title: "Speed as a share of free flow, %", breaks: [40, 55, 70, 85], slow: "below 70% of free flow" },
    typical: {
      title: "Speed as a share of the typical speed, %",
      breaks: [50, 65, 80, 115],
      slow: "below 80% of typical",
      isAgainstUsual: true,
    },
    speed: { title: `Speed, ${name}`, breaks, slow: `below ${breaks[N_SLOW_CLASSES - 1]} ${name}`, kmh },
  };
}

const COMPASS = ["North", "Northeast", "East", "Southeast", "South", "Southwest", "West", "Northwest"];
const NEAR_M = 300;

const SOURCE_WORDS = {
  measured: "Measured",
  traversed: "Estimated from vehicles that drove through",
  pooled: "Mean of this segment's hour or day",
  correlated: "Estimated from nearby times and roads",
  history: "Estimated from this segment at other times",
  default: "Too little evidence: a default for such roads",
};

// A report has the typical speeds by the hour, and the live page by the frame.
function usualAt({ usual, clockS, nFrames, isLive }, segment, frame) {
  return usual[isLive ? segment * nFrames + frame : segment * 24 + Math.floor(clockS[frame] / 3600)];
}

// What a speed is a share of.
function referenceOf(data, scale, segment, frame) {
  return scale.isAgainstUsual ? usualAt(data, segment, frame) : data.network.freeFlow[segment];
}

function classOf(scale, speed, reference) {
  const value = scale.kmh ? speed / scale.kmh : (100 * speed) / reference;
  let rank = 0;
  while (rank < scale.breaks.length && value >= scale.breaks[rank]) rank++;
  return rank;
}

function classLabels({ breaks }) {
  return [`< ${breaks[0]}`, ...breaks.slice(1).map((end, i) => `${breaks[i]}–${end}`), `${breaks.at(-1)} +`];
}

function formatCount(value) {
  return Math.round(value).toLocaleString("en");
}

function formatSpeed({ speed }, ...kmh) {
  return `${kmh.map((value) => Math.round(value / speed.kmh)).join("–")} ${speed.name}`;
}

// With a space that does not break.
function formatLength(unit, metres) {
  return `${formatCount(metres / unit.metres)}\u00a0${unit.name}`;
}

function formatShare(share) {
  return share > 0 && share < 0.0005 ? "< 0.1%" : `${(100 * share).toFixed(1)}%`;
}

function formatClock(seconds, withSeconds = false) {
  const parts = [seconds / 3600, (seconds / 60) % 60, ...(withSeconds ? [seconds % 60] : [])];
  return parts.map((part) => String(Math.floor(part)).padStart(2, "0")).join(":");
}

function formatDays(first, last, dateStyle) {
  return new Intl.DateTimeFormat("en-GB", { dateStyle, timeZone: "UTC" }).formatRange(new Date(first), new Date(last));
}

function formatSpan(seconds) {
  return seconds % 60 ? `${seconds}-second` : `${seconds / 60}-minute`;
}

function nameOf({ network }, segment) {
  const kind = (network.roadClass[segment] ?? "").replace(/_link$/, " ramp").replaceAll("_", " ");
  return network.name[segment] || `Unnamed ${kind}${/(ramp|street|motorway)$/.test(kind) ? "" : " road"}`;
}

// Such as "Eastbound, 5th Street to 4th Street".
function placeOf(data, segment) {
  const {
    network,
    lines: { starts, xs, ys },
  } = data;
  const [first, last] = [starts[segment], starts[segment + 1] - 1];
  const eighth = Math.round(Math.atan2(xs[last] - xs[first], ys[first] - ys[last]) / (Math.PI / 4));
  const heading = `${COMPASS.at(eighth)}bound`;
  const [from, to] = [network.fromStreet[segment], network.toStreet[segment]];
  if (from && to) return `${heading}, ${from} to ${to}`;
  if (from || to) return from ? `${heading} from ${from}` : `${heading} to ${to}`;
  const near = streetNear(data, segment);
  return near ? `${heading}, near ${near}` : heading;
}

// For a motorway, which meets no street: the nearest with another name, if there is one within NEAR_M.
function streetNear({ network: { name }, lines: { starts, xs, ys } }, segment) {
  const middle = (starts[segment] + starts[segment + 1]) >> 1;
  let [nearest, least] = [null, NEAR_M];
  name.forEach((other, s) => {
    const metres = Math.hypot(xs[starts[s]] - xs[middle], ys[starts[s]] - ys[middle]);
    if (metres < least && other && other !== name[segment]) [nearest, least] = [other, metres];
  });
  return nearest;
}
