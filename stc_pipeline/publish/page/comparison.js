// The page of a comparison. Corridors come first, then the streets with the surest changes.

// The scale runs from minus to plus one of REACHES_PCT: the smallest that holds the share SHARE_WITHIN of the bars.
const REACHES_PCT = [10, 20, 50, 100, 200];
const SHARE_WITHIN = 0.8;
const LIST_BAR_PX = 300;
const LARGE_CHANGE_PCT = 20;
const VERDICT_COLOURS = { slower: COLOURS[1], faster: ACCENT };
const CHANGE_SCALE = {
  title: "Change in travel time",
  labels: [`> +${LARGE_CHANGE_PCT}%`, "slower", "unclear", "faster", `< −${LARGE_CHANGE_PCT}%`],
  colours: ["#9c1127", "#f08a4b", "#9aa4af", "#62aee0", "#164a7a"],
};

const isJudged = (row) => row.before_s !== null;
const isChanged = (row) => row.verdict in VERDICT_COLOURS;
const verdictOf = (row) => `${formatChange(row.change_pct, 1)}, ${row.verdict}`;
const timesOfRow = (row) => `${formatDelay(row.before_s)} → ${formatDelay(row.after_s)}`;

function formatChange(percent, decimals = 0) {
  const size = Math.abs(percent).toFixed(decimals);
  return `${Number(size) ? (percent > 0 ? "+" : "−") : ""}${size}%`;
}

function colourOfChange(row) {
  if (!isChanged(row)) return isJudged(row) ? 2 : -1;
  return 2 + (row.verdict === "faster" ? 1 : -1) * (Math.abs(row.change_pct) > LARGE_CHANGE_PCT ? 2 : 1);
}

function reachOf(rows) {
  const widths = Float64Array.from(rows, ({ low, high }) => Math.max(-low, high)).sort();
  const widest = widths[Math.ceil(SHARE_WITHIN * (widths.length - 1))] ?? 0;
  return REACHES_PCT.find((reach) => reach >= widest) ?? REACHES_PCT.at(-1);
}

function xOfChange(percent, reach, width) {
  return width / 2 + (width / 2 - 20) * Math.max(Math.min(percent / reach, 1), -1);
}

function drawChangeAxis(parent, reach, width) {
  const write = (percent, y, words) => writeText(parent, xOfChange(percent, reach, width), y, words, { anchor: "middle", fill: SOFT });
  write(-reach / 2, 12, "← faster");
  write(reach / 2, 12, "slower →");
  for (const share of [-1, -0.5, 0, 0.5, 1]) write(share * reach, 28, formatChange(share * reach));
}

// The 95% interval of a change, around the line y = 5.
function drawInterval(parent, row, reach, width) {
  const [xOf, colour] = [(percent) => xOfChange(percent, reach, width), VERDICT_COLOURS[row.verdict] ?? SOFT];
  const tick = (percent, stroke, thick = 1) => shape(parent, "path", { d: `M${xOf(percent)} -2v14`, stroke, "stroke-width": thick });
  for (const share of [-1, -0.5, 0, 0.5, 1]) tick(share * reach, share ? RULE : INK);
  if (row.network_change_pct !== null) tick(row.network_change_pct, "#d98410", 2);
  shape(parent, "path", { d: `M${xOf(row.low)} 5H${xOf(row.high)}`, stroke: colour, "stroke-width": 3 });
  for (const [side, end] of [[-1, row.low], [1, row.high]])
    if (side * end > reach) shape(parent, "path", { class: "beyond", d: `M${xOf(end)} 0l${9 * side} 5l${-9 * side} 5z`, fill: colour });
  if (Math.abs(row.change_pct) <= reach) shape(parent, "circle", { cx: xOf(row.change_pct), cy: 5, r: 4.5, fill: colour });
}

function itemOf(units, row, reach) {
  const note = (words) => element("span", { className: "note" }, words);
  const name = element("button", {}, row.name);
  name.dataset.row = row.index;
  const about = element("p", {}, name, row.closure ? note(`Closed for part of the time: ${row.closure}`) : "");
  if (!isJudged(row)) {
    about.append(note("Too little evidence. Try more days or more hours."));
    return element("li", {}, about);
  }
  const passes = `${formatCount(row.passes_before)} and ${formatCount(row.passes_after)} passes`;
  about.append(note(`${timesOfRow(row)} over ${formatExtent(units, row.length_m)} · ${passes}`));
  const bar = shape(null, "svg", { viewBox: `0 -4 ${LIST_BAR_PX} 18`, "aria-hidden": true });
  drawInterval(bar, row, reach, LIST_BAR_PX);
  const others = row.network_change_pct === null ? "" : ` · other roads ${formatChange(row.network_change_pct, 1)}`;
  const verdict = element("b", { style: `color: ${VERDICT_COLOURS[row.verdict] ?? SOFT}` }, verdictOf(row));
  return element("li", {}, about, bar, element("p", {}, verdict, note(`${formatChange(row.low)} to ${formatChange(row.high)}${others}`)));
}

function showList({ rows, units }) {
  const reach = reachOf(rows.filter(isJudged));
  const items = rows.map((row) => itemOf(units, row, reach));
  const groups = Object.entries({ corridor: "Corridors", street: "Streets, the surest changes first" }).map(([kind, title]) =>
    element("div", {}, element("h2", {}, title), element("ul", {}, ...items.filter((_, at) => rows[at].kind === kind))),
  );
  byId("groups").append(...groups);
  drawChangeAxis(byId("scale"), reach, LIST_BAR_PX);
  // Most of a city's streets have too little evidence, so those are hidden until a search finds them.
  const isListed = (row) => isJudged(row) || row.kind === "corridor" || row.closure;
  byId("search").oninput = () => {
    const typed = byId("search").value.trim();
    rows.forEach((row, at) => (items[at].hidden = typed ? misfitOf(row.name, typed) === Infinity : !isListed(row)));
    for (const group of groups) group.hidden = !group.querySelector("li:not([hidden])");
    byId("found").textContent = typed ? `${items.filter((item) => !item.hidden).length} found` : "";
  };
  byId("search").oninput();
}

function addChanges(title, rows) {
  const items = rows.slice(0, MOST_CHARTED).map((row) => ({ ...row, said: verdictOf(row) }));
  const reach = reachOf(items);
  addFigure(title, (parent, width) => {
    drawChangeAxis(parent, reach, width);
    const height = drawList(parent, width, items, (group, item) => drawInterval(group, item, reach, width), 34);
    writeText(parent, 0, height + 14, "Bars are 95% intervals. Orange is all other roads.", { fill: SOFT });
    return height + 20;
  });
}

function showFinding(corridors, streets) {
  const [sentences, figures] = [[], []];
  const lead = corridors.find(isChanged) ?? corridors[0];
  if (lead) {
    const change = `${formatDelay(Math.abs(lead.after_s - lead.before_s))} ${lead.after_s > lead.before_s ? "more" : "less"}`;
    sentences.push(`The corridor ${lead.name} takes ${change} than before${isChanged(lead) ? "" : ", which may be chance"}.`);
    figures.push([formatDelay(lead.before_s), "before"], [formatDelay(lead.after_s), "after"]);
  }
  if (streets.length) {
    const [slower, faster] = ["slower", "faster"].map((verdict) => formatCount(streets.filter((row) => row.verdict === verdict).length));
    const judged = `Of ${counted(streets.length, "street")} with enough evidence`;
    sentences.push(`${judged}, ${slower} became slower and ${faster} faster. Chance alone would mark about ${formatCount(streets.length / 20)}.`);
    figures.push([slower, "became slower"], [faster, "became faster"]);
  } else if (lead) figures.push([formatChange(lead.change_pct, 1), lead.verdict]);
  byId("finding").textContent = sentences.join(" ") || "Nothing has enough evidence in these days and hours.";
  showFigures(figures);
}

await openStudy((data) => {
  const { rows, network } = data;
  const segmentsOf = new Map(rows.filter((row) => row.kind === "street").map((row) => [row.name, []]));
  network.name.forEach((name, s) => network.hasName[s] && network.roadClass[s] !== "service" && segmentsOf.get(name)?.push(s));
  for (const row of rows) {
    [row.low, row.high] = [row.change_low_s, row.change_high_s].map((seconds) => (100 * seconds) / Math.max(row.before_s, 0.1));
    row.segments = row.kind === "street" ? segmentsOf.get(row.name) : data.corridors[row.name];
    row.colour = colourOfChange(row);
  }
  const [corridors, streets] = ["corridor", "street"].map((kind) => rows.filter((row) => row.kind === kind && isJudged(row)));
  showFinding(corridors, streets);
  if (corridors.length) addChanges("Changes on the corridors", corridors);
  if (streets.length) addChanges("The surest changes in travel time", streets);
  showList(data);
  const tipOf = (row) => (isJudged(row) ? `${timesOfRow(row)}: ${verdictOf(row)}` : "Too little evidence");
  const grey = rows.some((row) => row.kind === "street") ? "Too little evidence" : "Not compared";
  showRows(data, { scale: CHANGE_SCALE, grey, stressed: [...corridors, ...streets.filter(isChanged)], tipOf });
});
