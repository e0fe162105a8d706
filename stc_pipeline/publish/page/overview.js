// The day as a whole: its headline, its slow times, its coverage and its records.

// For each slow class and frame, its percentage of the network's length.
function slowShares(data, scale) {
  const { speed, source, codes, nFrames, network } = data;
  const layers = COLOURS.map(() => new Float64Array(nFrames));
  const total = sum(network.lengthM) || 1;
  for (let s = 0, cell = 0; s < data.nSegments; s++) {
    const share = (100 * network.lengthM[s]) / total;
    for (let frame = 0; frame < nFrames; frame++, cell++) {
      if (source[cell] === codes.default) continue;
      layers[classOf(scale, speed[cell], referenceOf(data, scale, s, frame))][frame] += share;
    }
  }
  return layers.slice(0, N_SLOW_CLASSES);
}

// For each source and frame, its percentage of the segments.
function sourceShares({ source, sources, nFrames, nSegments }) {
  const layers = sources.map(() => new Float64Array(nFrames));
  for (let s = 0, cell = 0; s < nSegments; s++) {
    for (let frame = 0; frame < nFrames; frame++, cell++) layers[source[cell]][frame] += 100 / nSegments;
  }
  return layers;
}

// The worst frame of the half hour with the most slow road, the slowest classes counting most.
function peakFrame(data, layers) {
  const slow = layers[0].map((_, frame) => sum(layers.map((layer, rank) => layer[frame] * (layers.length - rank))));
  const reach = Math.floor(900 / data.frameS);
  const from = (frame) => Math.max(frame - reach, 0);
  const around = (frame) => slow.subarray(from(frame), frame + reach + 1);
  const highestOf = (values) => values.indexOf(Math.max(...values));
  const middle = highestOf(slow.map((_, frame) => sum(around(frame))));
  return from(middle) + highestOf(around(middle));
}

function findingOf(data, peak, slowAtPeak) {
  const [jam] = data.events?.worst ?? [];
  const slow = slowAtPeak
    ? `Traffic was slowest${data.isPartial ? " so far" : ""} at ${formatClock(data.clockS[peak])}, when ` +
      `${formatDistance(data.units, (slowAtPeak / 100) * sum(data.network.lengthM))} of road ran below 70% of free flow.`
    : "No road ran below 70% of free flow.";
  return jam ? `${slow} The worst jam was on ${data.network.name[jam.segment]} (${spanOf(data, jam).toLowerCase()}).` : slow;
}

// The clock at the end of a frame.
function endOf({ clockS, frameS }, frame) {
  return clockS[frame + 1] ?? Math.min(clockS[frame] + frameS, 86400);
}

function showHeading(data, peak, slowAtPeak) {
  byId("title").textContent = data.title;
  const day = formatDays(data.day, data.day, "full");
  const merged = data.frameS > data.intervalS ? ` (means of ${formatSpan(data.intervalS)} intervals)` : "";
  const soFar = data.isPartial ? `, up to ${formatClock(endOf(data, data.nFrames - 1))}: the day is not over` : "";
  byId("subtitle").textContent = `Road speeds on ${day}${soFar} · ${formatSpan(data.frameS)} steps${merged} · ${data.timezone}`;
  const byEnough = data.minVehicles > 1 ? ` by ${data.minVehicles} or more` : "";
  const figures = [
    [slowAtPeak ? formatClock(data.clockS[peak]) : "None", "worst congestion"],
    [formatCount(data.statuses.matched ?? 0), "GPS records used"],
    [formatShare(data.drivenShare), `of ${formatLength(data.units.long, sum(data.network.lengthM))} driven${byEnough}`],
  ];
  if (data.observedShare !== null) figures.push([formatShare(data.observedShare), "of the length and hours observed"]);
  showFigures(figures);
  byId("finding").textContent = findingOf(data, peak, slowAtPeak);
  byId("key-band").hidden = !data.below;
  byId("estimates-note").textContent =
    data.minVehicles > 1
      ? `Measurements of fewer than ${data.minVehicles} vehicles are withheld. In their place stands the mean of ` +
        "the segment's hour, of its day, or of its class of road: the first that has that many vehicles."
      : "Speeds that are not measured are estimated from the same segment at other times and from its neighbours. " +
        (data.below ? "The band is meant to hold the true speed four times in five." : "This method gives no band.");
}

function showClock(data, frame) {
  byId("now").textContent = timeOf(data, frame, "");
  const again = timeOf(data, frame).slice(byId("now").textContent.length);
  byId("until").textContent = `to ${formatClock(endOf(data, frame), data.frameS % 60)}${again}`;
  Object.assign(byId("slider"), { value: frame, ariaValueText: timeOf(data, frame) });
}

function showCoverage(data, bySource) {
  const kinds = [
    ["Measured", "#1f5f93", bySource[data.codes.measured]],
    ["Driven through", "#a3cbe3", bySource[data.codes.traversed]],
  ].filter(([, , shares], index) => index === 0 || shares.some(Boolean));
  const keys = kinds.map(([name, colour]) =>
    element("li", {}, element("i", { className: "key", style: `background: ${colour}` }), name),
  );
  byId("coverage-keys").replaceChildren(...keys);
  return stackedChart(
    byId("coverage"),
    data,
    kinds.map((kind) => kind[2]),
    kinds.map((kind) => kind[1]),
  );
}

function showRecords({ statuses: { matched = 0, parked = 0, ...unmatched }, rejected, undated, speedFaults }) {
  const groups = [
    ["Matched to a road", matched, {}],
    ["Parked", parked, {}],
    ["Unmatched", sum(Object.values(unmatched)), unmatched],
    ["Rejected", sum(Object.values(rejected)), rejected],
  ];
  const total = sum(groups.map((group) => group[1])) || 1;
  const row = (className, name, count) =>
    element(
      "tr",
      { className },
      ...[name, formatCount(count), formatShare(count / total)].map((text) => element("td", {}, text)),
    );
  for (const [name, count, reasons] of groups) {
    const details = Object.entries(reasons).map(([reason, n]) => row("reason", reason.replaceAll("_", " "), n));
    byId("records").append(row("group", name, count), ...details);
  }
  const lies = Object.entries(speedFaults).map(([reason, n]) => `${formatCount(n)} ${reason.replaceAll("_", " ")}`);
  byId("records-note").textContent =
    (lies.length ? `Reported speeds set aside, their positions kept: ${lies.join(", ")}. ` : "") +
    (undated ? `Rejected rows that belong to no day, in all files: ${formatCount(undated)}.` : "");
}
