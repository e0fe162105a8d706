// The page of a summary or a ranking. Its rows come worst first.

const MOST_LISTED = 500;
const MOST_CURVES = 8;
const MOST_BARS = 60; // of zones, or of a ranking
// Below this share observed, the finding says that it is mostly an estimate.
const LITTLE_OBSERVED = 0.25;
const ZONE_COLOURS = ["#b58aa8", "#f0a3a6", "#fbd9a8", "#deecf6", "#a9c9e3"];
const HEADINGS = {
  delay_s_per_pass: "Time lost per vehicle",
  congested_h_per_day: "Congested each day",
  vehicle_h_per_day: "Vehicle-hours lost a day",
  bus_h_per_day: "Bus-hours lost a day",
  n_trips: "Trips",
  n_passes: "Passes seen",
  observed_share: "Share observed",
  graded_share: "Share graded",
  assumed_limit_share: "Share with an assumed limit",
  from_street: "From",
  to_street: "To",
};

function headingFor(column) {
  const words = column.replace(/_(kmh|m|s)$/, "").replaceAll("_", " ");
  return HEADINGS[column] ?? words[0].toUpperCase() + words.slice(1);
}

function formatFineSpeed({ speed }, kmh) {
  return `${(kmh / speed.kmh).toFixed(1)}\u00a0${speed.name}`;
}

// A column's name has its unit.
function formatCell(units, column, value) {
  if (typeof value !== "number") return value ?? "";
  if (column === "congested_h_per_day") return value ? formatDelay(3600 * value) : "–";
  if (/_s$|_s_per_/.test(column)) return formatDelay(value);
  if (column.endsWith("_kmh")) return formatFineSpeed(units, value);
  if (column.endsWith("_m")) return formatExtent(units, value);
  if (column.endsWith("_share")) return formatPercent(value);
  if (column.endsWith("_index")) return value.toFixed(2);
  return value.toLocaleString("en", { maximumFractionDigits: value < 10 ? 2 : 0 });
}

function showTable({ columns, rows, units }, nPinned) {
  const listed = rows.slice(0, MOST_LISTED);
  const shown = columns.filter((name) => !/^(rank|name|street|segments|segment_id)$/.test(name) && listed.some((row) => row[name] !== null));
  const kinds = shown.map((name) => ({ className: listed.some((row) => typeof row[name] === "number") ? "number" : "" }));
  const head = element("tr", {}, element("th"), element("th", {}, "Name"), ...shown.map((name, at) => element("th", kinds[at], headingFor(name))));
  const lines = listed.map((row) => {
    const number = element("span", { className: row.index < nPinned ? "rank" : "note" }, row.index + 1);
    const name = element("button", {}, nameOfRow(row));
    const cells = shown.map((column, at) => element("td", kinds[at], formatCell(units, column, row[column])));
    const line = element("tr", {}, element("td", {}, number), element("td", {}, name), ...cells);
    line.dataset.row = row.index;
    return line;
  });
  byId("rows").append(element("table", {}, element("thead", {}, head), element("tbody", {}, ...lines)));
  if (rows.length > listed.length)
    byId("cut").textContent = `The worst ${MOST_LISTED} of ${formatCount(rows.length)} rows are listed. A CSV file has them all. `;
}

const slowestOf = (curve) => curve.reduce((worst, point) => (point.travel_time_s > worst.travel_time_s ? point : worst));
const freeFlowTimeOf = (row) => (3.6 * row.length_m) / row.free_flow_kmh;
// A point of a curve is one departure, or all those of a part of an hour.
const formatDeparture = ({ from_s, to_s }) => [...new Set([from_s, to_s].map((seconds) => formatClock(seconds)))].join("–");

// Each of these returns a sentence and its key figures.
function rankingFinding({ rows, units, worstBy, against }) {
  const [worst] = rows;
  const hours = formatCell(units, worstBy, worst[worstBy]);
  const length = [formatExtent(units, sum(rows.map((row) => row.length_m))), `of road in the ${formatCount(rows.length)} listed`];
  if (worstBy === "bus_h_per_day") {
    const all = formatCell(units, worstBy, sum(rows.map((row) => row[worstBy])));
    return [
      `Buses lose the most time from ${worst.name}: ${hours} bus-hours a day against ${against}.`,
      [[all, "bus-hours lost a day on these legs"], [formatSpeed(units, worst.running_speed_kmh), "on the worst leg"], length],
    ];
  }
  const lost = formatDelay(worst.delay_s_per_pass);
  const inAll = worstBy === "vehicle_h_per_day" && worst[worstBy] !== null ? `, or ${hours} vehicle-hours a day` : "";
  return [
    `The worst bottleneck is ${worst.name}, ${worst.heading.toLowerCase()} to ${worst.to_street}: ${lost} lost per vehicle${inAll}.`,
    [[lost, "lost per vehicle at the worst"], [formatSpeed(units, worst.speed_kmh), `there, where free flow is ${formatSpeed(units, worst.free_flow_kmh)}`], length],
  ];
}

function corridorFinding({ rows, units }) {
  const [worst] = rows;
  const [mean, free] = [worst.travel_time_s, freeFlowTimeOf(worst)].map(formatDelay);
  const figures = [[mean, "mean travel time"], [formatSpeed(units, worst.speed_kmh), `over ${formatExtent(units, worst.length_m)}`]];
  const subject = rows.length > 1 ? `The most delayed of ${rows.length} corridors is ${worst.name}. It` : `The corridor ${worst.name}`;
  const sentence = `${subject} takes ${mean}, against ${free} in free flow.`;
  if (worst.curve.length < 2) return [sentence, figures];
  const slowest = slowestOf(worst.curve);
  const [when, longest] = [formatDeparture(slowest), formatDelay(slowest.travel_time_s)];
  return [`${sentence} The slowest departure, ${when}, takes ${longest}.`, [...figures, [longest, `leaving ${when}`]]];
}

function summaryFinding({ rows, units, by }) {
  const [worst] = rows;
  const total = (of) => sum(rows.map(of));
  const [metres, seconds] = [total((row) => row.length_m), total((row) => row.travel_time_s)];
  const [speed, free] = [worst.speed_kmh, worst.free_flow_kmh].map((kmh) => formatSpeed(units, kmh));
  const name = nameOfRow(worst) + (worst.heading ? `, ${worst.heading.toLowerCase()} to ${worst.to_street}` : "");
  const subject = rows.length > 1 ? `The most congested ${by.replace("_", " ")} is ${name}` : name;
  return [
    `${subject}: ${speed}, against ${free} in free flow.`,
    [
      [formatSpeed(units, (3.6 * metres) / seconds), "mean speed"],
      [formatPercent(total(freeFlowTimeOf) / seconds), "of free flow"],
      [formatExtent(units, metres), "of road, by direction"],
      [formatPercent(total((row) => row.observed_share * row.length_m) / metres), "observed"],
    ],
  ];
}

function showFinding(data) {
  const [sentence, figures] = (data.by === "corridor" ? corridorFinding : data.by ? summaryFinding : rankingFinding)(data);
  const doubt = data.rows[0].observed_share < LITTLE_OBSERVED ? " Few vehicles were seen there, so this is mostly an estimate." : "";
  byId("finding").textContent = sentence + doubt;
  showFigures(figures);
}

function addBars({ rows, units, by, worstBy }) {
  const column = by ? "speed_kmh" : worstBy;
  const items = rows.slice(0, !by || by === "zone" ? MOST_BARS : MOST_CHARTED).map((row) => ({
    ...row,
    name: `${row.index + 1}. ${nameOfRow(row)}${row.heading ? `, ${row.heading.toLowerCase()} to ${row.to_street}` : ""}`,
    said: formatCell(units, column, row[column]),
    behind: by ? row.free_flow_kmh : 0,
  }));
  const longest = Math.max(...items.flatMap((item) => [item[column], item.behind])) || 1;
  addFigure(by ? "Speed, with free flow in grey" : headingFor(column), (parent, width) =>
    drawList(parent, width, items, (group, item) => {
      shape(group, "rect", { width: (width * item.behind) / longest, height: 9, fill: RULE });
      shape(group, "rect", { width: (width * item[column]) / longest, height: 9, fill: COLOURS[item.colour] ?? GREY });
    }),
  );
}

// Each bar is as wide as the part of its hour that was chosen.
function addHours({ hours, periods, units: { speed } }) {
  const top = roundUp(Math.max(...hours.map((hour) => hour.speed_kmh)) / speed.kmh);
  addFigure("Mean speed by the hour", (parent, width) => {
    const { xOf, yOf, height } = drawClockChart(parent, width, periods, top, speed.name);
    for (const { from_s, to_s, speed_kmh } of hours) {
      const [x, wide, value] = [xOf(from_s), xOf(to_s) - xOf(from_s), speed_kmh / speed.kmh];
      shape(parent, "rect", { x: x + 0.5, y: yOf(value), width: Math.max(wide - 1, 1), height: yOf(0) - yOf(value), fill: COLOURS.at(-1) });
      if (wide > textWidth("00.0") + 4) writeText(parent, x + wide / 2, yOf(value) - 4, value.toFixed(1), { anchor: "middle" });
    }
    return height;
  });
}

function addCurve({ periods }, row) {
  const [slowest, free] = [slowestOf(row.curve), freeFlowTimeOf(row) / 60];
  const top = roundUp(Math.max(slowest.travel_time_s / 60, free));
  addFigure(`${row.name}: travel time by departure`, (parent, width) => {
    const { xOf, yOf, height } = drawClockChart(parent, width, periods, top, "min");
    const placeOfPoint = ({ from_s, to_s, travel_time_s }) => [(xOf(from_s) + xOf(to_s)) / 2, yOf(travel_time_s / 60)];
    const right = xOf(periods.at(-1)[1]);
    shape(parent, "path", { d: `M${xOf(periods[0][0])} ${yOf(free)}H${right}`, stroke: SOFT, "stroke-dasharray": "4 3" });
    writeText(parent, right, yOf(free) + 14, "free flow", { anchor: "end", fill: SOFT });
    for (const [from, to] of periods) {
      const points = row.curve.filter(({ from_s }) => from <= from_s && from_s < to).map(placeOfPoint);
      const style = { fill: "none", stroke: ACCENT, "stroke-width": 2, "stroke-linejoin": "round", "stroke-linecap": "round" };
      if (points.length) shape(parent, "path", { d: `M${points.join("L")}h0`, ...style });
    }
    const [cx, cy] = placeOfPoint(slowest);
    const words = `Slowest: ${formatDeparture(slowest)}, ${formatDelay(slowest.travel_time_s)}`;
    const half = textWidth(words) / 2;
    shape(parent, "path", { d: `M${cx} 16V${cy}`, stroke: COLOURS[1] });
    shape(parent, "circle", { cx, cy, r: 4.5, fill: COLOURS[1], stroke: "#fff" });
    writeText(parent, Math.min(Math.max(cx, 32 + half), width - half), 11, words, { anchor: "middle", fill: COLOURS[1] });
    return height;
  });
}

await openStudy((data) => {
  const { rows, units, by, targetKmh } = data;
  data.against = targetKmh ? formatSpeed(units, targetKmh) : "free flow";
  const scale = { ...scalesIn(units).share, title: `Speed as a share of ${data.against}, %` };
  for (const row of rows) {
    row.colour = classOf(scale, row.speed_kmh ?? row.running_speed_kmh, targetKmh ?? row.free_flow_kmh);
    row.curve = data.curves.filter(({ name }) => name === row.name);
    const zone = data.zones.find(({ name }) => name === row.name);
    if (!zone) continue;
    row.rings = zone.rings.map((ring) => ring.map((point) => metresOf(data, ...point)));
    row.middle = metresOf(data, ...zone.middle);
    scale.colours = ZONE_COLOURS;
  }
  const pinned = by === "zone" || by === "road_class" ? [] : rows.slice(0, by ? MOST_CHARTED : MOST_LISTED);
  if (rows.length) {
    showFinding(data);
    const curved = rows.filter((row) => row.curve.length > 1).slice(0, MOST_CURVES);
    for (const row of curved) addCurve(data, row);
    if (data.hours.length > 1 && !curved.length) addHours(data);
    addBars(data);
    showTable(data, pinned.length);
  } else byId("finding").textContent = "Nothing has enough evidence in these days and hours.";
  const tipOf = (row) =>
    (by ? ["speed_kmh", "free_flow_kmh"] : [data.worstBy]).map((name) => `${headingFor(name)}: ${formatCell(units, name, row[name])}`).join(" · ");
  showRows(data, { scale, grey: scale.colours ? "Roads" : "Other roads", pinned, tipOf });
});
