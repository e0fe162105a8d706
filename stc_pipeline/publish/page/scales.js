// Colours and units.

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
  const slowBelow = `below ${breaks[N_SLOW_CLASSES - 1]} ${name}`;
  const scales = [
    { key: "share", title: "Speed as a share of free flow, %", breaks: [40, 55, 70, 85], slow: "below 70% of free flow" },
    { key: "typical", title: "Speed as a share of typical, %", breaks: [50, 65, 80, 115], slow: "below 80% of typical" },
    { key: "speed", title: `Speed, ${name}`, breaks, slow: slowBelow, kmh },
  ];
  return Object.fromEntries(scales.map((scale) => [scale.key, scale]));
}

// A report has the typical speeds by the hour, and the live page by the frame.
function usualAt({ usual, clockS, nFrames, isLive }, segment, frame) {
  return usual[isLive ? segment * nFrames + frame : segment * 24 + Math.floor(clockS[frame] / 3600)];
}

// What a speed is a share of.
function referenceOf(data, scale, segment, frame) {
  return scale.key === "typical" ? usualAt(data, segment, frame) : data.network.freeFlow?.[segment];
}

function classOf(scale, speed, reference) {
  const value = scale.kmh ? speed / scale.kmh : (100 * speed) / reference;
  let rank = 0;
  while (rank < scale.breaks.length && value >= scale.breaks[rank]) rank++;
  return rank;
}

// A scale may have `labels` and `colours` of its own, one for each of the five classes.
function classLabels({ breaks, labels }) {
  return labels ?? [`< ${breaks[0]}`, ...breaks.slice(1).map((end, i) => `${breaks[i]}–${end}`), `${breaks.at(-1)} +`];
}
