// The route page. The map's first segments are the legs, and its frames are the hours and then all hours together.

const N_SLOWEST = 5;
const BUS_BREAKS = { "km/h": [10, 15, 20, 30], mph: [6, 9, 12, 18] };
const STOP_NAME_PX = 30;
// Stops have longer names than cross streets.
DIAGRAM_MARGIN.left = 160;

const isOn = (route) => (row) => row.route_id === route.route_id && row.direction === route.direction;
const minutesOf = (seconds) => (seconds === null ? "–" : `${(seconds / 60).toFixed(1)}\u00a0min`);
const percentOf = (share) => (share === null ? "–" : `${Math.round(100 * share)}%`);

// Shows the legs of one route, with its stops, over the roads.
class RouteMap extends RoadMap {
  legs = [];

  findVisible() {
    super.findVisible();
    this.unit = Math.max(this.unit, 2.4);
    this.visible = this.visible.filter((s) => s >= this.data.legs.length || this.legs.includes(s));
  }

  pick(x, y) {
    return super.pick(x, y, this.legs);
  }

  showWhole() {
    const box = this.legs.length ? boxOf(this.data.lines, this.legs) : this.whole;
    this.view.show(box, this.view.scaleToFit(box, 44));
    // The lists of routes and hours lie over the top of the map.
    this.view.pan(0, 20);
    this.settle();
  }

  drawMarks() {
    super.drawMarks();
    const named = [];
    this.marks.save();
    Object.assign(this.marks, { font: LABEL_FONT, textAlign: "right", lineWidth: 3.5, strokeStyle: GROUND, fillStyle: INK });
    for (const leg of this.legs) {
      const start = this.data.lines.starts[leg];
      const [x, y, name] = [this.xOf(start, 0), this.yOf(start, 0), this.data.legs[leg].from_stop_name ?? ""];
      this.marks.fillRect(x - 1.5, y - 1.5, 3, 3);
      const isInTheWay = (other) => Math.abs(other.y - y) < STOP_NAME_PX && Math.abs(other.x - x) < 170;
      if (named.some(isInTheWay) || this.pins.some((pin) => pin.x < x && Math.abs(pin.y - y) < 16)) continue;
      if (this.marks.measureText(name).width > x - 10) continue;
      named.push({ x, y });
      this.marks.strokeText(name, x - 10, y);
      this.marks.fillText(name, x - 10, y);
    }
    this.marks.restore();
  }
}

function timetableRow(row, longest, label) {
  const bars = [row.travel_time_s, row.scheduled_time_s].map((seconds) =>
    element("i", { hidden: seconds === null, style: `width: ${(100 * seconds) / longest}%` }),
  );
  const times = [row.travel_time_s, row.scheduled_time_s].map((seconds) => minutesOf(seconds).split("\u00a0")[0]);
  const cells = [label, row.n_trips, element("div", { className: "bar" }, ...bars), ...times, percentOf(row.on_time_share)];
  return element("tr", {}, ...cells.map((cell) => element("td", {}, cell)));
}

function start(data) {
  const { units, legs } = data;
  const routes = data.routes.filter((row) => row.hour_of_day === null);
  const hours = [...new Set([...data.cells, ...data.routes].map((row) => row.hour_of_day))]
    .filter((hour) => hour !== null)
    .sort((a, b) => a - b);
  const frameOf = (row) => (row.hour_of_day === null ? hours.length : hours.indexOf(row.hour_of_day));
  const labels = [...hours.map((hour) => formatClock(3600 * hour)), "All hours"];
  const nFrames = (data.nFrames = labels.length);
  const cells = new Map(data.cells.map((cell) => [cell.leg * nFrames + frameOf(cell), cell]));
  data.speed = new Float32Array(data.nSegments * nFrames);
  data.source = new Uint8Array(data.nSegments * nFrames);
  data.network.freeFlow = [];
  for (const [at, { running_speed_kmh: kmh }] of cells) {
    data.speed[at] = kmh;
    data.source[at] = kmh === null ? data.codes.default : data.codes.measured;
  }
  const title = `Running speed between stops, ${units.speed.name}`;
  const scale = { ...scalesIn(units).speed, title, breaks: BUS_BREAKS[units.speed.name] };
  const look = { frame: hours.length, scale };
  const map = new RouteMap(data, look, byId("roads"), byId("marks"), (view) => showRuler(data, view));
  const speedAt = (leg, frame) => data.speed[leg * nFrames + frame];
  const isKnown = (leg, frame) => data.source[leg * nFrames + frame] === data.codes.measured;
  const nameOf = (leg) => `${legs[leg].from_stop_name} to ${legs[leg].to_stop_name}`;
  const route = () => routes[byId("route").selectedIndex];

  function timesOf(leg, frame) {
    if (!isKnown(leg, frame)) return "Too few buses were timed";
    const cell = cells.get(leg * nFrames + frame);
    const [running, dwell, holding] = [cell.running_time_s, cell.dwell_time_s, cell.holding_time_s].map(formatDelay);
    return `Running ${running}, dwell ${dwell}, holding ${holding} · ${counted(cell.n_trips, "trip")}`;
  }

  function tipAt(leg, frame = look.frame) {
    const speed = isKnown(leg, frame) ? `: ${formatSpeed(units, speedAt(leg, frame))}` : "";
    return [element("b", {}, nameOf(leg)), labels[frame] + speed, element("p", { className: "note" }, timesOf(leg, frame))];
  }

  function showTimetable() {
    const rows = data.routes.filter(isOn(route()));
    const longest = Math.max(...rows.flatMap((row) => [row.travel_time_s, row.scheduled_time_s]));
    const lines = rows.map((row) =>
      Object.assign(timetableRow(row, longest, row.hour_of_day === null ? "All" : labels[frameOf(row)]), {
        ariaCurrent: frameOf(row) === look.frame,
        onclick: () => showFrame(frameOf(row)),
      }),
    );
    byId("hour-rows").replaceChildren(...lines);
  }

  function showSlowest() {
    const bySpeed = (a, b) => speedAt(a, look.frame) - speedAt(b, look.frame);
    const known = map.legs.filter((leg) => isKnown(leg, look.frame));
    // One bus that pulled slowly out of its bay must not head the list.
    const tripsOn = (leg) => cells.get(leg * nFrames + look.frame).n_trips;
    const fewest = Math.max(...known.map(tripsOn)) / 4;
    const slowest = known.filter((leg) => tripsOn(leg) >= fewest).sort(bySpeed).slice(0, N_SLOWEST);
    data.bottlenecks = { worst: slowest.map((leg) => ({ segments: [leg] })) };
    const items = slowest.map((leg, at) => {
      const parts = { rank: at + 1, name: nameOf(leg), delay: formatSpeed(units, speedAt(leg, look.frame)), note: timesOf(leg, look.frame) };
      const spans = Object.entries(parts).map(([className, text]) => element("span", { className }, text));
      return element("li", {}, element("button", { onclick: () => goTo(leg) }, ...spans));
    });
    byId("bottlenecks").replaceChildren(...items);
    byId("finding").textContent = slowest.length
      ? `The slowest leg is ${nameOf(slowest[0])}, where buses run at ${formatSpeed(units, speedAt(slowest[0], look.frame))}.`
      : "No bus was seen in these hours.";
  }

  function showDiagram() {
    const segments = map.legs.filter((leg) => legs[leg].stop_number !== null);
    byId("diagram").hidden = !segments.length || !hours.length;
    if (byId("diagram").hidden) return;
    let along = 0;
    const stops = segments.map((leg) => [legs[leg].to_stop_name ?? "", (along += legs[leg].length_m)]);
    const names = [[legs[segments[0]].from_stop_name ?? "", 0], stops.pop(), ...stops];
    const hourly = { ...data, isHourly: true, nFrames: hours.length, clockS: hours.map((hour) => 3600 * hour) };
    const corridor = { segments, metres: segments.map((leg) => legs[leg].length_m) };
    const diagram = new Diagram(byId("diagram"), hourly, corridor, names, { scale, speedAt, isKnown });
    if (look.frame < hours.length) diagram.moveCursor(look.frame);
    const { canvas } = diagram;
    canvas.onpointermove = (event) =>
      showTip(byId("diagram-tip"), tipAt(...diagram.under(event)), event.offsetX, canvas.offsetTop + event.offsetY);
    canvas.onpointerleave = () => showTip(byId("diagram-tip"));
    canvas.onclick = (event) => {
      const [leg, frame] = diagram.under(event);
      map.selected = leg;
      showFrame(frame);
      canvas.onpointermove(event);
    };
  }

  function goTo(leg) {
    map.selected = leg;
    map.showSegments([leg], 400);
    reveal("stage");
  }

  function showFrame(frame) {
    look.frame = byId("hour").selectedIndex = frame;
    showTimetable();
    showSlowest();
    showDiagram();
    map.settle();
  }

  function showRoute() {
    const row = route();
    map.selected = -1;
    map.legs = [...legs.keys()].filter((leg) => isOn(row)(legs[leg]));
    byId("title").textContent = row.name;
    showFigures([
      [minutesOf(row.travel_time_s), `from end to end, against ${minutesOf(row.scheduled_time_s)}`],
      [minutesOf(row.p90_travel_time_s), "for nine trips in ten"],
      [percentOf(row.dwell_share), "of the time is dwell"],
      [percentOf(row.on_time_share), "on time"],
    ]);
    byId("ends").textContent = row.n_trips ? `${row.from_stop_name} to ${row.to_stop_name}` : "No trip was seen whole.";
    byId("apart").textContent =
      `The black mark is the timetable. Left out of the times: ${counted(row.n_partial_trips, "trip")} seen only in part, ` +
      `and ${formatCount(row.n_other_trips)} with other stops, such as short workings.`;
    showFrame(look.frame);
    // The heading has taken its room by now.
    map.resize();
    map.showWhole();
  }

  byId("subtitle").textContent = `${data.title} · ${data.subtitle}`;
  byId("method").textContent = data.method;
  byId("route").append(...routes.map(({ name }) => new Option(name)));
  byId("hour").append(...labels.map((label) => new Option(label)));
  byId("route").onchange = showRoute;
  byId("hour").onchange = ({ target }) => showFrame(target.selectedIndex);
  // A finger does not hover, so a tap shows the tip.
  listenToMap(map, (x, y) => showTip(byId("tip"), map.pick(x, y) >= 0 && tipAt(map.pick(x, y)), x, y), tipAt);
  showLegend(data, look);
  map.open();
  showRoute();
  new ResizeObserver(() => showDiagram(map.resize())).observe(byId("stage"));
}

try {
  const data = await loadData();
  if (data.routes.length) start(data);
  else byId("notice").textContent = "Too few buses were seen on trips of the static feed in these days and hours.";
  document.body.dataset.state = data.routes.length ? "ready" : "empty";
} catch (error) {
  byId("notice").textContent = `This browser could not show the page (${error.message}). It needs one from 2023 or later.`;
  document.body.dataset.state = "failed";
  throw error;
}
