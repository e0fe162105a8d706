// The page's state, and what changes it.

const PLAY_DAY_MS = 40000;

function start(data) {
  const scales = scalesIn(data.units);
  if (!data.typical) delete scales.typical;
  byId("against-typical").hidden = !data.typical;
  const slow = new Map(Object.values(scales).map((scale) => [scale, slowShares(data, scale)]));
  const bySource = sourceShares(data);
  const peak = peakFrame(data, slow.get(scales.share));
  const look = { frame: peak, scale: scales.share, onlyMeasured: false };
  const basemap = data.basemap && new Basemap(byId("basemap"), data.basemap.url, data.network.lines.origin);
  const map = new RoadMap(data, look, byId("roads"), byId("marks"), (view) => {
    showRuler(data, view);
    basemap?.draw(view);
  });
  const charts = {};
  let selected = data.bottlenecks?.[0]?.segment ?? map.streets[0]?.segments[0] ?? 0;
  let playing = null;
  const corridor = () => data.corridors[byId("corridor-name").selectedIndex];

  function showFrame(frame) {
    look.frame = frame;
    map.recolour();
    showClock(data, frame);
    showCell(data, selected, frame);
    Object.values(charts).forEach((chart) => chart.moveCursor(frame));
  }

  function showPanels() {
    showLegend(data, look);
    byId("timeline-title").textContent = `Share of road length ${look.scale.slow}`;
    charts.timeline = stackedChart(byId("timeline"), data, slow.get(look.scale), COLOURS);
    charts.coverage = showCoverage(data, bySource);
    charts.segment = showSegment(data, selected);
    if (corridor()) charts.corridor = showCorridor(data, corridor(), look.scale, goToCorridor);
    showFrame(look.frame);
  }

  function select(segment, shown = "segment") {
    if (segment < 0) return;
    selected = segment;
    map.selected = segment;
    showPanels();
    byId(shown).scrollIntoView({ block: "nearest" });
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

  function goToBottleneck({ segment, hour }) {
    map.showSegments([segment]);
    select(segment);
    if (hour !== null) jumpTo(frameAt(data, hour * 3600 + 1800));
  }

  function goToPlace(segments, segment = segments[0], shown = "stage") {
    map.marked = segments;
    map.showSegments(segments, 250);
    select(segment, shown);
  }

  function goToEvent(event) {
    goToPlace(event.segments, event.segment);
    jumpTo(worstFrameOf(data, event));
  }

  function goToCorridor(segment = corridor().segments[0], frame = look.frame) {
    goToPlace(corridor().segments, segment, "corridor");
    jumpTo(frame);
  }

  function findStreet(text) {
    const wanted = text.trim().toLowerCase();
    const street =
      map.streets.find(({ name }) => name.toLowerCase() === wanted) ??
      map.streets.find(({ name }) => name.toLowerCase().includes(wanted));
    byId("search").setCustomValidity(street || !wanted ? "" : "No street has that name.");
    if (!byId("search").reportValidity() || !wanted) return;
    map.showSegments(street.segments, 200);
    const length = (segment) => data.network.lengthM[segment];
    select(street.segments.reduce((longest, segment) => (length(segment) > length(longest) ? segment : longest)));
  }

  function listen() {
    byId("slider").oninput = ({ target }) => jumpTo(target.valueAsNumber);
    byId("play").onclick = () => (playing === null ? play() : pause());
    byId("segment-chart").onclick = (event) => jumpTo(charts.segment.frameUnder(event));
    byId("coverage").onclick = (event) => jumpTo(charts.coverage.frameUnder(event));
    byId("corridor-name").onchange = () => goToCorridor();
    byId("opposite").onclick = () => select(oppositeOf(data, selected));
    byId("search").onchange = ({ target }) => findStreet(target.value);
    byId("search").oninput = ({ target }) => target.setCustomValidity("");
    listenToZoom(map);
    for (const input of [...document.getElementsByName("scale"), byId("only-measured")]) {
      input.checked = input.defaultChecked; // some browsers keep a form's state over a reload
      input.onchange = () => {
        look.scale = scales[document.querySelector("[name=scale]:checked").value];
        look.onlyMeasured = byId("only-measured").checked;
        showPanels();
      };
    }
    map.view.listen({
      onClick: (x, y) => select(map.pick(x, y)),
      onHover(x, y) {
        const segment = x === undefined || map.isSliding ? -1 : map.pick(x, y);
        byId("roads").classList.toggle("pointing", segment >= 0);
        showTip(data, segment, look.frame, x, y);
      },
    });
    addEventListener("resize", () => {
      map.resize();
      showPanels();
    });
  }

  showHeading(data, peak, sum(slow.get(scales.share).map((layer) => layer[peak])));
  showBottlenecks(data, goToBottleneck);
  showEvents(data, goToEvent);
  showGaps(data, goToPlace);
  showRecords(data);
  byId("basemap-credit").textContent = data.basemap?.credit ?? "";
  byId("corridor-name").append(...data.corridors.map(({ corridor }) => new Option(corridor)));
  byId("corridor").hidden = !corridor();
  map.marked = corridor()?.segments ?? [];
  byId("slider").max = data.nFrames - 1;
  for (const name of map.streets.map((street) => street.name).sort()) byId("streets").append(new Option("", name));
  // First, since the panels' text decides how much room the map has.
  showClock(data, peak);
  byId("timeline-title").textContent = "\u00a0";
  showLegend(data, look);
  map.selected = selected;
  map.open();
  showPanels();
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
