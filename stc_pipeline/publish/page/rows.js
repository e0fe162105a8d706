// What the pages of a summary, a ranking and a comparison share: rows that each have some segments of the map.

const MOST_CHARTED = 20;
// If the rows have less of the network than this, all their roads are drawn as wide as freeways.
const SPARSE_SHARE = 0.1;
const MOST_OPENING_SCALE = 0.5; // pixels a metre
const ZONE_FONT = `700 ${LABEL_FONT.replace("11px", "13px")}`;

const nameOfRow = (row) => row.street ?? row.name;
const stretchOfRow = (row) => (row.heading ? stretchOf(row.heading, row.from_street, row.to_street) : "");
const formatPercent = (share) => `${Math.round(100 * share)}%`;

function formatExtent(units, metres) {
  return metres < 100 * units.long.metres ? formatDistance(units, metres) : formatLength(units.long, metres);
}

// A row has `segments`, and a `colour` that is a class of the scale or -1. A zone has `rings` and a `middle` too.
class RowMap extends RoadMap {
  constructor(data, scale, stressed) {
    super(data, { frame: 0, scale }, byId("roads"), byId("marks"), (view) => showRuler(data, view));
    this.zones = data.rows.filter((row) => row.rings);
    this.rowOf = new Array(data.nSegments);
    for (const row of data.rows.toReversed()) for (const s of row.segments) this.rowOf[s] = row;
    this.coloured = [...this.rowOf.keys()].filter((s) => this.rowOf[s]?.colour >= 0);
    this.isSparse = this.coloured.length > 0 && this.coloured.length < SPARSE_SHARE * data.nSegments;
    for (const row of stressed) for (const s of row.segments) this.grades[s] = Math.max(this.grades[s], WIDTHS.length - 2);
    if (this.isSparse) for (const s of this.coloured) this.grades[s] = WIDTHS.length - 1;
  }

  rankOf(segment) {
    const row = this.rowOf[segment];
    return row && !row.rings ? row.colour : -1;
  }

  // A pale road would be lost among the grey ones.
  isOutlined(segment) {
    return this.isSparse && this.rankOf(segment) >= N_SLOW_CLASSES;
  }

  pick(x, y) {
    return super.pick(x, y, this.visible.filter((s) => this.rowOf[s]));
  }

  // With room for the pins.
  showWhole() {
    const { lines, nSegments, bottlenecks } = this.data;
    const core = nSegments > OPENS_WHOLE_UP_TO ? coreBoxOf(lines) : this.whole;
    const corners = this.zones.flatMap(({ rings }) => rings.flat()).map((point) => [...point, ...point]);
    const boxes = corners.length ? corners : [this.isSparse ? boxOf(lines, this.coloured) : core];
    boxes.push(boxOf(lines, bottlenecks.worst.map(({ segments }) => segments[0])));
    const box = boxes.reduce((a, b) => a.map((edge, side) => (side < 2 ? Math.min : Math.max)(edge, b[side])));
    this.view.show(box, Math.min(this.view.scaleToFit(box, bottlenecks.worst.length ? 52 : 24), MOST_OPENING_SCALE));
    this.settle();
  }

  outlineOf({ rings }) {
    const { scale, left, top } = this.drawnAt;
    return new Path2D(rings.map((ring) => `M${ring.map(([x, y]) => [x * scale + left, y * scale + top]).join("L")}Z`).join(""));
  }

  // Zones lie under the water, the parks and the roads.
  drawRoads() {
    super.drawRoads();
    this.roads.save();
    this.roads.globalCompositeOperation = "destination-over";
    for (const zone of this.zones) {
      this.roads.fillStyle = this.look.scale.colours[zone.colour];
      this.roads.fill(this.outlineOf(zone), "evenodd");
    }
    this.roads.restore();
  }

  drawMarks() {
    const { marks: context, drawnAt: { scale, left, top } } = this;
    const names = [];
    context.font = ZONE_FONT;
    for (const { name, middle } of this.zones) {
      const [x, y, half] = [middle[0] * scale + left, middle[1] * scale + top, context.measureText(name).width / 2];
      if (!names.some((other) => Math.abs(other.x - x) < other.half + half && Math.abs(other.y - y) < 16)) names.push({ name, x, y, half });
    }
    // The zones' names take the place of the districts', and of any street's that is in their way.
    if (names.length) this.districts = [];
    const isClear = ([x, y]) => names.every((zone) => Math.abs(zone.x - x) > zone.half + 12 || Math.abs(zone.y - y) > 22);
    this.labels = this.labels.filter((label) => pointsUnder(label, 6 * label.name.length).every(isClear));
    super.drawMarks();
    Object.assign(context, { strokeStyle: INK, lineWidth: 1.5 });
    for (const zone of this.zones) context.stroke(this.outlineOf(zone));
    Object.assign(context, { font: ZONE_FONT, strokeStyle: "#fff", fillStyle: INK, lineWidth: 4 });
    for (const { name, x, y } of names) {
      context.strokeText(name, x, y);
      context.fillText(name, x, y);
    }
  }
}

// `stressed` rows are drawn as main roads. A click on anything with a `data-row` goes to that row. The `pinned` rows are numbered from 1.
function showRows(data, { scale, grey, pinned = [], stressed = pinned, tipOf }) {
  // A queue's first segment is its head. Any other row has its pin in its middle.
  const pinOf = (row) => row.segments[row.rank ? 0 : row.segments.length >> 1];
  data.bottlenecks = { worst: pinned.map((row) => ({ segments: [pinOf(row)] })) };
  const map = new RowMap(data, scale, stressed);
  const tipFor = (row) => [element("b", {}, nameOfRow(row)), element("p", { className: "note" }, stretchOfRow(row)), tipOf(row)];

  function mark(row) {
    map.marked = row && !row.rings && row.segments.length < SPARSE_SHARE * data.nSegments + 100 ? row.segments : [];
    for (const line of document.querySelectorAll("tr[data-row]")) line.ariaCurrent = line.dataset.row === String(row?.index);
    map.recolour();
  }

  function goTo(row) {
    mark(row);
    if (row.segments.length) map.showSegments(row.segments, 300);
    reveal("stage");
  }

  function onClick(x, y) {
    const row = pinned[map.pinAt(x, y)?.rank - 1] ?? map.rowOf[map.pick(x, y)];
    mark(row);
    // A finger does not hover, so a tap shows the tip.
    showTip(byId("tip"), row && tipFor(row), x, y);
  }

  listenToMap(map, onClick, (segment) => tipFor(map.rowOf[segment]));
  addEventListener("keydown", ({ key }) => key === "Escape" && mark());
  addEventListener("click", ({ target }) => {
    const row = data.rows[target.closest("[data-row]")?.dataset.row];
    if (row && !String(getSelection())) goTo(row);
  });
  showLegend(data, map.look);
  byId("legend-grey").textContent = grey;
  map.open();
  map.showWhole();
  new ResizeObserver(() => map.resize()).observe(byId("stage"));
}

async function openStudy(start) {
  try {
    const data = await loadData();
    data.rows = data.rows.map((cells, index) => ({ ...Object.fromEntries(data.columns.map((name, at) => [name, cells[at]])), index }));
    byId("title").textContent = data.title;
    byId("subtitle").textContent = data.subtitle.replace(/\d{4}-\d\d-\d\d/g, (day) => formatDays(day, day, "medium"));
    start(data);
    document.body.dataset.state = "ready";
  } catch (error) {
    byId("notice").textContent = `This browser could not show the page (${error.message}). It needs one from 2023 or later.`;
    document.body.dataset.state = "failed";
    throw error;
  }
}
