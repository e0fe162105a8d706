// Everything around the map. What users wrote only ever goes in through `textContent` and `append`.

const byId = (id) => document.getElementById(id);

function element(tag, properties, ...children) {
  const made = Object.assign(document.createElement(tag), properties);
  made.append(...children);
  return made;
}

const sum = (values) => values.reduce((total, value) => total + value, 0);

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

function showFigures(figures) {
  byId("figures").replaceChildren(
    ...figures.map(([value, name]) => element("div", {}, element("dt", {}, name), element("dd", {}, value))),
  );
}

function listenToZoom(map) {
  byId("zoom-in").onclick = () => map.view.zoom(1.7);
  byId("zoom-out").onclick = () => map.view.zoom(1 / 1.7);
  byId("zoom-all").onclick = () => map.showWhole();
}

function showHeading(data, peak, slowAtPeak) {
  byId("title").textContent = data.title;
  const day = formatDays(data.day, data.day, "full");
  const merged = data.frameS > data.intervalS ? ` (means of ${formatSpan(data.intervalS)} intervals)` : "";
  byId("subtitle").textContent = `Road speeds on ${day} · ${formatSpan(data.frameS)} steps${merged} · ${data.timezone}`;
  const byEnough = data.minVehicles > 1 ? ` by ${data.minVehicles} or more` : "";
  const figures = [
    [slowAtPeak ? formatClock(data.clockS[peak]) : "None", "worst congestion"],
    [formatCount(data.statuses.matched ?? 0), "GPS records used"],
    [formatShare(data.drivenShare), `of ${formatLength(data.units.long, sum(data.network.lengthM))} driven${byEnough}`],
    [formatShare(data.measuredShare), "of speeds measured"],
  ];
  showFigures(figures);
  byId("credit").hidden = !data.isFromOsm;
  byId("key-band").hidden = !data.below;
  byId("estimates-note").textContent =
    data.minVehicles > 1
      ? `Measurements of fewer than ${data.minVehicles} vehicles are withheld. In their place stands the mean of ` +
        "the segment's hour, of its day, or of its class of road: the first that has that many vehicles."
      : "The rest are estimated from the same segment at other times and from its neighbours. " +
        (data.below ? "The band is meant to hold the true speed four times in five." : "This method gives no band.");
}

function showLegend({ minVehicles }, { scale, onlyMeasured }) {
  byId("legend-title").textContent = scale.title;
  byId("legend-grey").textContent = onlyMeasured
    ? "Not measured"
    : minVehicles > 1
      ? "Too few vehicles"
      : "No evidence";
  const swatches = classLabels(scale).map((text, rank) =>
    element("span", { style: `border-color: ${COLOURS[rank]}` }, text),
  );
  byId("legend-classes").replaceChildren(...swatches);
}

function showRuler({ units }, { scale }) {
  const least = 60 / scale;
  const unit = least > 0.6 * units.long.metres ? units.long : units.short;
  const metres = roundUp(Math.max(least / unit.metres, 1)) * unit.metres;
  byId("ruler").style.width = `${metres * scale}px`;
  byId("ruler").textContent = formatLength(unit, metres);
}

function showClock({ clockS, frameS }, frame) {
  const [start, end] = [clockS[frame], clockS[frame + 1] ?? 86400].map((time) => formatClock(time, frameS % 60));
  byId("now").textContent = start;
  byId("until").textContent = `to ${end}`;
  byId("slider").value = frame;
  byId("slider").ariaValueText = start;
}

// A cell in words: its speed, how that compares, and how it is known.
function describeCell(data, segment, frame) {
  const cell = segment * data.nFrames + frame;
  const [speed, vehicles, band] = [data.speed[cell], data.vehicles?.[cell], bandOf(data, cell)];
  const freeFlow = data.network.freeFlow[segment];
  const isMeasured = data.source[cell] === data.codes.measured;
  const seen =
    isMeasured && vehicles && data.frameS === data.intervalS ? ` from ${vehicles} vehicle${vehicles === 1 ? "" : "s"}` : "";
  const comparisons = [
    band && `likely ${formatSpeed(data.units, ...band)}`,
    data.usual && `typically ${formatSpeed(data.units, usualAt(data, segment, frame))}`,
    !data.isLive && `${Math.round((100 * speed) / freeFlow)}% of free flow`,
  ];
  return [
    formatSpeed(data.units, speed),
    comparisons.filter(Boolean).join(" · "),
    SOURCE_WORDS[data.sources[data.source[cell]]] + seen,
  ];
}

function showCell(data, segment, frame) {
  const [speed, share, evidence] = describeCell(data, segment, frame);
  byId("segment-now").replaceChildren(element("b", {}, speed), ` ${share}`, element("span", {}, evidence));
}

function showTip(data, segment, frame, x, y) {
  const tip = byId("tip");
  tip.hidden = segment < 0;
  if (tip.hidden) return;
  const [speed, share, evidence] = describeCell(data, segment, frame);
  tip.replaceChildren(
    element("b", {}, nameOf(data, segment)),
    `${speed}, ${share}`,
    element("p", { className: "note" }, evidence),
  );
  tip.style.left = `${Math.max(Math.min(x + 14, tip.parentNode.clientWidth - 290), 0)}px`;
  tip.style.top = `${y > 100 ? y - tip.offsetHeight - 12 : y + 18}px`;
}

function showSegment(data, segment) {
  const { network, nFrames } = data;
  byId("segment-name").textContent = nameOf(data, segment);
  byId("segment-place").textContent = placeOf(data, segment);
  byId("segment-id").textContent =
    `${formatLength(data.units.short, network.lengthM[segment])} · segment ${network.id[segment]}`;
  byId("segment-free").textContent = `Free flow, ${formatSpeed(data.units, network.freeFlow[segment])}`;
  byId("opposite").hidden = oppositeOf(data, segment) < 0;
  for (const button of byId("bottlenecks").querySelectorAll("button"))
    button.ariaCurrent = Number(button.value) === segment;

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

// A segment's speed and its band, on an axis that reaches `leastTop`.
function speedChart(data, segment, leastTop) {
  const first = segment * data.nFrames;
  const speeds = data.speed.subarray(first, first + data.nFrames);
  const [lows, highs] = [0, 1].map((end) => speeds.map((speed, frame) => bandOf(data, first + frame)?.[end] ?? speed));
  const { kmh } = data.units.speed;
  const top = Math.ceil(Math.max(leastTop, ...highs, 10) / kmh / 10) * 10 * kmh;
  const chart = new DayChart(byId("segment-chart"), data, top, (value) => Math.round(value / kmh));
  if (data.below) chart.area(lows, highs, { class: "band" });
  chart.line(speeds, "speed");
  return chart;
}

function showBottlenecks(data, onChoose) {
  const [worst] = data.bottlenecks ?? [];
  if (!worst) {
    const why = data.bottlenecks ? "None to show." : "The bottlenecks table has not been built.";
    byId("bottlenecks-note").textContent = why;
    return;
  }
  const days = formatDays(worst.firstDay, worst.lastDay, "medium");
  byId("bottlenecks-note").textContent = `Time the fleet lost a day against free flow, ${days}.`;
  data.bottlenecks.forEach((bottleneck, index) => {
    const { segment, delayMin, hour, speed } = bottleneck;
    const place = placeOf(data, segment);
    const peak = hour === null ? "" : ` Worst from ${formatClock(hour * 3600)}, at ${formatSpeed(data.units, speed)}.`;
    const button = element(
      "button",
      { value: segment, title: `${place}.${peak}`, onclick: () => onChoose(bottleneck) },
      element("span", { className: "rank" }, index + 1),
      element("span", { className: "name" }, nameOf(data, segment)),
      element("span", { className: "delay" }, `${delayMin < 10 ? delayMin.toFixed(1) : formatCount(delayMin)} min`),
      element("span", { className: "note" }, hour === null ? place : `${formatClock(hour * 3600)} · ${place}`),
      element("span", { className: "bar", style: `width: ${(100 * delayMin) / worst.delayMin}%` }),
    );
    byId("bottlenecks").append(element("li", {}, button));
  });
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

function showRecords({ statuses: { matched = 0, parked = 0, ...unmatched }, rejected, undated, setAside }) {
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
  const lies = Object.entries(setAside).map(([reason, n]) => `${formatCount(n)} ${reason.replaceAll("_", " ")}`);
  byId("records-note").textContent =
    (lies.length ? `Reported speeds set aside, their positions kept: ${lies.join(", ")}. ` : "") +
    (undated ? `Rejected rows that belong to no day, in all files: ${formatCount(undated)}.` : "");
}
