// The page's state, and what changes it.

const PLAY_DAY_MS = 40000;

function start(data) {
  const scales = scalesIn(data.units);
  if (!data.typical) delete scales.typical;
  byId("against-typical").hidden = byId("key-usual").hidden = !data.typical;
  const slow = new Map(Object.values(scales).map((scale) => [scale, slowShares(data, scale)]));
  const bySource = sourceShares(data);
  const peak = peakFrame(data, slow.get(scales.share));
  const look = { frame: peak, scale: scales.share, onlyMeasured: false };
  const basemap = data.basemap && new Basemap(byId("basemap"), data.basemap.url, data.network.lines.origin);
  const map = new RoadMap(data, look, byId("roads"), byId("marks"), (view) => {
    showRuler(data, view);
    basemap?.draw(view);
    remember();
  });
  const showPointed = listenToMap(map, (x, y) => {
    const pin = map.pinAt(x, y);
    if (pin) goTo(`bottleneck:${pin.rank}`);
    else select(map.pick(x, y));
  });
  const charts = {};
  // The key of the chosen place, which has the halo.
  let lit = "";
  let playing = null;
  const corridor = () => data.corridors[byId("corridor-name").selectedIndex];
  const corridorKey = () => `corridor:${corridor().corridor}`;

  function remember() {
    const [time, only] = [timeOf(data, look.frame, "b"), look.onlyMeasured && "measured"];
    writeAddress(map, { time, lit, only, corridor: data.corridors.length > 1 && corridor().corridor });
  }

  function recall(change) {
    const state = readAddress(map, scales, change);
    const frame = data.clockS.findIndex((_, frame) => timeOf(data, frame, "b") === state.get("time"));
    if (frame >= 0) look.frame = frame;
    look.onlyMeasured = byId("only-measured").checked = state.get("only") === "measured";
    byId("corridor-name").selectedIndex = Math.max(data.corridors.findIndex((way) => way.corridor === state.get("corridor")), 0);
    light(state.get("lit") ?? lit);
    pause();
    showPanels();
  }

  function showFrame(frame) {
    look.frame = frame;
    map.recolour();
    showClock(data, frame);
    showCell(data, map.selected, look);
    showPointed();
    Object.values(charts).forEach((chart) => chart.moveCursor(frame));
    remember();
  }

  function showPanels() {
    showLegend(data, look);
    showName(data, map.selected, select);
    byId("timeline-title").textContent = `Share of road length ${look.scale.slow}`;
    charts.timeline = stackedChart(byId("timeline"), data, slow.get(look.scale), COLOURS);
    charts.coverage = showCoverage(data, bySource);
    charts.segment = showSegment(data, map.selected);
    if (corridor()) charts.corridor = showCorridor(map, corridor(), (segment, frame) => goTo(corridorKey(), { segment, frame }));
    showFrame(look.frame);
  }

  function select(segment) {
    if (segment < 0) return;
    map.selected = segment;
    showPanels();
    reveal("segment-now");
  }

  function light(key) {
    const place = findPlace(map, key);
    lit = place ? key : "";
    Object.assign(map, { marked: place?.segments ?? [], spot: place?.spot });
    byId("legend-halo").textContent = place ? `Chosen: ${place.name}` : "The chosen place";
    for (const button of document.querySelectorAll(".places button")) button.ariaCurrent = button.value === lit;
    return place;
  }

  function choose(key, instead) {
    const { segments, spot, segment, frame = look.frame } = { ...light(key), ...instead };
    map.selected = segment;
    look.frame = frame;
    if (spot) map.showBox([spot.x, spot.y, spot.x, spot.y], 400);
    else map.showSegments(segments, 250);
    pause();
    showPanels();
  }

  function goTo(key, instead) {
    choose(key, instead);
    reveal("segment-now", "stage");
  }

  function pause() {
    cancelAnimationFrame(playing);
    playing = null;
    Object.assign(byId("play"), { ariaPressed: false, ariaLabel: "Play" });
  }

  // By the clock, so that a slow machine skips frames and takes no longer.
  function play() {
    const [from, since] = [look.frame, performance.now()];
    const advance = () => {
      const frame = (from + Math.floor(((performance.now() - since) / PLAY_DAY_MS) * data.nFrames)) % data.nFrames;
      if (frame !== look.frame) showFrame(frame);
      playing = requestAnimationFrame(advance);
    };
    advance();
    Object.assign(byId("play"), { ariaPressed: true, ariaLabel: "Pause" });
  }

  function jumpTo(frame) {
    pause();
    showFrame(frame);
  }

  function listen() {
    listenToSteps((by) => jumpTo(Math.min(Math.max(look.frame + by, 0), data.nFrames - 1)));
    listenToScales(look, scales, showPanels);
    byId("slider").oninput = ({ target }) => jumpTo(target.valueAsNumber);
    byId("play").onclick = () => (playing === null ? play() : pause());
    byId("segment-chart").onclick = (event) => jumpTo(charts.segment.frameUnder(event));
    byId("coverage").onclick = (event) => jumpTo(charts.coverage.frameUnder(event));
    byId("corridor-name").onchange = () => choose(corridorKey());
    byId("only-measured").onchange = ({ target }) => showPanels((look.onlyMeasured = target.checked));
    listenToSearch(map, goTo);
    addEventListener("keydown", ({ key }) => key === "Escape" && showPanels(light("")));
    addEventListener("hashchange", recall);
    // The window changes the map's size, and so does a legend that needs another line.
    new ResizeObserver(() => showPanels(map.resize())).observe(byId("stage"));
  }

  showHeading(data, peak, sum(slow.get(scales.share).map((layer) => layer[peak])));
  showBottlenecks(data, goTo);
  showClosures(data, (closure) => spanOf(data, closure), goTo);
  showEvents(data, goTo);
  showGaps(data, goTo);
  showRecords(data);
  byId("basemap-credit").textContent = data.basemap?.credit ?? "";
  byId("corridor-name").append(...data.corridors.map(({ corridor }) => new Option(corridor)));
  byId("corridor").hidden = !corridor();
  byId("slider").max = data.nFrames - 1;
  // First, since the panels' text decides how much room the map has.
  showClock(data, peak);
  byId("timeline-title").textContent = "\u00a0";
  showLegend(data, look);
  map.selected = light(corridor() ? corridorKey() : "bottleneck:1")?.segment ?? map.streets[0]?.segments[0] ?? 0;
  map.open();
  recall();
  listen();
}

try {
  start(await loadData());
  document.body.dataset.state = "ready";
} catch (error) {
  byId("notice").textContent =
    `This browser could not show the report (${error.message}). It needs one from 2023 or later.`;
  document.body.dataset.state = "failed";
  throw error;
}
