// One segment: its speed in words, and its chart.

// A cell in words: its speed, how that compares, and how it is known.
function describeCell(data, segment, { frame, scale }) {
  if (closedIn(data, frame).has(segment)) return ["Closed", "as far as the fleet shows", "Its usual vehicles are missing"];
  const cell = segment * data.nFrames + frame;
  const [speed, vehicles, band] = [data.speed[cell], data.vehicles?.[cell], bandOf(data, cell)];
  const isCounted = data.source[cell] === data.codes.measured && vehicles && data.frameS === data.intervalS;
  const share = Math.round((100 * speed) / Math.max(referenceOf(data, scale, segment, frame), 1));
  const comparisons = [
    data.usual && `typically ${formatSpeed(data.units, usualAt(data, segment, frame))}`,
    scale.key === "typical" ? `${share}% of that` : !data.isLive && `${share}% of free flow`,
  ];
  const evidence = [
    SOURCE_WORDS[data.sources[data.source[cell]]] + (isCounted ? ` from ${counted(vehicles, "vehicle")}` : ""),
    band && `likely ${formatSpeed(data.units, ...band)}`,
  ];
  return [formatSpeed(data.units, speed), ...[comparisons, evidence].map((parts) => parts.filter(Boolean).join(" · "))];
}

function showCell(data, segment, look) {
  const [speed, share, evidence] = describeCell(data, segment, look);
  byId("segment-now").replaceChildren(element("b", {}, speed), ` ${share}`, element("span", {}, evidence));
}

function tipOf(data, segment, words, note) {
  const [place, more] = [placeOf(data, segment), note].map((text) => element("p", { className: "note" }, text));
  return [element("b", {}, data.network.name[segment]), place, words, more];
}

function cellTip(data, segment, look) {
  const [speed, share, evidence] = describeCell(data, segment, look);
  return tipOf(data, segment, `${speed}, ${share}`, evidence);
}

function showName(data, segment, onChoose) {
  const opposite = oppositeOf(data, segment);
  byId("segment-name").textContent = data.network.name[segment];
  byId("segment-place").textContent = placeOf(data, segment);
  Object.assign(byId("opposite"), { hidden: opposite < 0, onclick: () => onChoose(opposite) });
}

function showSegment(data, segment) {
  const { network, nFrames } = data;
  byId("segment-id").textContent =
    `${formatDistance(data.units, network.lengthM[segment])} · segment ${network.id[segment]}`;
  byId("segment-free").textContent = `Free flow, ${formatSpeed(data.units, network.freeFlow[segment])}`;

  const [measured, vehicles] = [data.measured, data.vehicles].map((plane) =>
    plane.subarray(segment * nFrames, (segment + 1) * nFrames),
  );
  // A few wild measurements would flatten the rest, so they sit on the top edge.
  const seen = measured.filter((_, frame) => vehicles[frame]).sort();
  const chart = speedChart(data, segment, Math.max(network.freeFlow[segment], seen[Math.floor(0.97 * seen.length)] ?? 0));
  chart.level(network.freeFlow[segment], "free");
  chart.dots(measured, vehicles);
  return chart;
}

// A segment's speed, its band and its typical speed, on an axis that reaches `leastTop`.
function speedChart(data, segment, leastTop = 0) {
  const first = segment * data.nFrames;
  const speeds = data.speed.subarray(first, first + data.nFrames);
  const [lows, highs] = [0, 1].map((end) => speeds.map((speed, frame) => bandOf(data, first + frame)?.[end] ?? speed));
  const usual = data.usual ? speeds.map((_, frame) => usualAt(data, segment, frame)) : [];
  const { kmh } = data.units.speed;
  const top = Math.ceil(Math.max(leastTop, ...highs, ...usual, 10) / kmh / 10) * 10 * kmh;
  const chart = new DayChart(byId("segment-chart"), data, top, (value) => Math.round(value / kmh));
  if (data.below) chart.area(lows, highs, { class: "band" });
  if (data.usual) chart.line(usual, "usual");
  chart.line(speeds, "speed");
  return chart;
}
