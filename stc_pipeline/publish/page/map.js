// The map: roads on one canvas, and names, pins and the selection on another above it.

// By grade of road, in the map's unit of width. Slow roads are wider still, so that jams stand out.
const WIDTHS = [0.8, 1.15, 1.9, 3.4];
const WIDENING_BY_RANK = [1.6, 1.4, 1.1, 1, 1];
// With more segments in sight, the lowest grades are only hairlines.
const MOST_COLOURED = 11000;
const HAIRLINE = { colour: "#dfe3e7", px: 0.6 };
// From this unit on, a measured road is wider than an estimated one, and has an outline.
const OUTLINES_FROM_UNIT = 1.3;
const MEASURED_EXTRA = 0.6;
const OUTLINE_PX = 1.3;
// Browsers slow down badly on a path that covers the screen, so roads are stroked a few at a time.
const SEGMENTS_PER_STROKE = 64;
// With more segments in sight than this, a gesture moves the last picture and the roads are drawn when it ends.
const MOST_DRAWN_LIVE = 5000;
const SETTLE_MS = 120;
const OPENS_WHOLE_UP_TO = 5000; // segments
const PICK_PX = 10;
const HALO = "#ffe98a";
const ARROWS_FROM_SCALE = 0.45;

function gradeOf(roadClass) {
  if (/^(motorway|trunk)$/.test(roadClass)) return 3;
  if (/^(primary|secondary)$|^(motorway|trunk)_/.test(roadClass)) return 2;
  return /^(residential|service|living_street|unclassified)$/.test(roadClass) ? 0 : 1;
}

class RoadMap {
  visible = [];
  selected = -1;
  // The segments of the corridor, street or queue on show.
  marked = [];
  // A place off the roads, in metres: { x, y }.
  spot = null;

  // `look` has the frame, the scale, and whether to colour measured roads only. Its owner calls `recolour` on a change.
  constructor(data, look, roadsCanvas, marksCanvas, onSettled) {
    Object.assign(this, { data, look, onSettled });
    [this.roads, this.marks] = [roadsCanvas, marksCanvas].map((canvas) => canvas.getContext("2d"));
    this.grades = Uint8Array.from(data.network.roadClass, gradeOf);
    // Without classes, as on a map of bus routes, every road is a main one.
    if (new Set(this.grades).size === 1) this.grades.fill(WIDTHS.length - 1);
    this.streets = listStreets(data.network, this.grades);
    this.whole = boxOf(data.lines, data.network.id.keys());
    this.sides = sidesOf(data);
    this.backdrop = new Backdrop(data);
    this.picture = document.createElement("canvas");
    this.view = new View(roadsCanvas, () => this.moved());
  }

  resize() {
    this.view.measure();
    this.view.minScale = this.view.scaleToFit(this.whole) / 2;
    for (const context of [this.roads, this.marks]) {
      context.canvas.width = Math.max(Math.round(this.view.width * devicePixelRatio), 1);
      context.canvas.height = Math.max(Math.round(this.view.height * devicePixelRatio), 1);
      context.scale(devicePixelRatio, devicePixelRatio);
      Object.assign(context, { lineJoin: "round", lineCap: "round", textAlign: "center", textBaseline: "middle" });
    }
    this.settle();
  }

  open() {
    this.view.measure();
    this.view.show(this.data.nSegments > OPENS_WHOLE_UP_TO ? coreBoxOf(this.data.lines) : this.whole);
    this.resize();
  }

  showWhole() {
    this.view.show(this.whole);
    this.settle();
  }

  // With about `aroundM` of their surroundings.
  showSegments(segments, aroundM = 500) {
    this.showBox(boxOf(this.data.lines, segments), aroundM);
  }

  showBox(inner, aroundM) {
    const box = inner.map((edge, i) => edge + (i < 2 ? -aroundM : aroundM));
    this.view.show(box, Math.max(this.view.scaleToFit(box), this.view.scaleToFit(this.whole)));
    this.settle();
  }

  recolour() {
    if (this.isSliding) return;
    this.drawRoads();
    this.drawMarks();
  }

  moved() {
    clearTimeout(this.settling);
    cancelAnimationFrame(this.drawing);
    if (this.visible.length <= MOST_DRAWN_LIVE) {
      this.drawing = requestAnimationFrame(() => this.settle());
    } else {
      this.drawing = requestAnimationFrame(() => this.slide());
      this.settling = setTimeout(() => this.settle(), SETTLE_MS);
    }
  }

  slide() {
    const { view, picture, drawnAt } = this;
    if (!this.isSliding) {
      [picture.width, picture.height] = [this.roads.canvas.width, this.roads.canvas.height];
      for (const { canvas } of [this.roads, this.marks]) picture.getContext("2d").drawImage(canvas, 0, 0);
      this.marks.clearRect(0, 0, view.width, view.height);
      this.isSliding = true;
    }
    const grown = view.scale / drawnAt.scale;
    const corner = [view.left - drawnAt.left * grown, view.top - drawnAt.top * grown];
    this.roads.clearRect(0, 0, view.width, view.height);
    this.roads.drawImage(picture, ...corner, view.width * grown, view.height * grown);
  }

  settle() {
    clearTimeout(this.settling);
    cancelAnimationFrame(this.drawing);
    this.isSliding = false;
    this.drawnAt = { ...this.view };
    this.findVisible();
    this.pins = this.placePins();
    this.districts = this.backdrop.placeDistricts(this.marks, this.view);
    const covered = this.districts.flatMap(({ x, y, half }) => [-half, 0, half].map((aside) => ({ x: x + aside, y })));
    this.labels = placeLabels(this.marks, this.streets, this.data.lines, this.view, [...this.pins, ...covered]);
    this.drawRoads();
    this.drawMarks();
    this.onSettled(this.view);
  }

  findVisible() {
    const { starts, xs, ys } = this.data.lines;
    const { scale, left, top, width, height } = this.view;
    this.unit = Math.min(Math.max(3.6 * Math.sqrt(scale), 0.75), 5);
    this.visible = [];
    for (let s = 0; s < this.data.nSegments; s++) {
      let outside = 0b1111;
      for (let p = starts[s]; p < starts[s + 1]; p++) {
        const x = xs[p] * scale + left;
        const y = ys[p] * scale + top;
        outside &= (x < -9) | ((x > width + 9) << 1) | ((y < -9) << 2) | ((y > height + 9) << 3);
      }
      if (!outside) this.visible.push(s);
    }
    // Side streets appear as the reader zooms in. A map of one grade has no main roads to prefer.
    const counts = WIDTHS.map((_, grade) => this.visible.filter((s) => this.grades[s] >= grade).length);
    this.leastGrade = counts.findIndex((count, grade) => count <= MOST_COLOURED || (counts[grade + 1] ?? 0) < count / 50);
  }

  // How far from its centre line a two-way road of this width is drawn, which leaves a gap between the directions.
  asideFor(width) {
    return width / 2 + this.unit / 5;
  }

  // A segment's class of speed in the frame on show, or -1 if it is grey.
  rankOf(segment) {
    const { data, look: { frame, scale, onlyMeasured } } = this;
    const [cell, { codes, source }] = [segment * data.nFrames + frame, data];
    if (source[cell] === codes.default || (onlyMeasured && source[cell] !== codes.measured)) return -1;
    return classOf(scale, data.speed[cell], referenceOf(data, scale, segment, frame));
  }

  isOutlined(segment) {
    const { source, codes, nFrames } = this.data;
    return this.unit >= OUTLINES_FROM_UNIT && source[segment * nFrames + this.look.frame] === codes.measured;
  }

  widthOf(segment) {
    const rank = this.rankOf(segment);
    const plain = WIDTHS[this.grades[segment]] * (rank < 0 ? 0.7 : this.look.scale.colours ? 1.3 : WIDENING_BY_RANK[rank]);
    // Close up, the grades need differ less.
    const width = plain ** (this.unit > 2 ? 0.65 : 1) * this.unit;
    return this.isOutlined(segment) ? width + MEASURED_EXTRA * this.unit + OUTLINE_PX : width;
  }

  xOf(p, aside) {
    return this.data.lines.xs[p] * this.drawnAt.scale + this.drawnAt.left + this.sides.xs[p] * aside;
  }

  yOf(p, aside) {
    return this.data.lines.ys[p] * this.drawnAt.scale + this.drawnAt.top + this.sides.ys[p] * aside;
  }

  drawRoads() {
    const [closed, marked] = [closedIn(this.data, this.look.frame), new Set(this.marked)];
    const colours = this.look.scale.colours ?? COLOURS;
    // Segments that are drawn alike share a layer. Main roads lie over side streets, and the slowest over all.
    const [hairlines, layers] = [[], []];
    for (const s of this.visible) {
      if (this.grades[s] < this.leastGrade && !marked.has(s)) hairlines.push(s);
      else if (!closed.has(s)) {
        const rank = this.rankOf(s);
        const height = rank < 0 ? 0 : 1 + (rank < 2 ? WIDTHS.length : 0) + this.grades[s];
        (layers[((height * WIDTHS.length + this.grades[s]) * 6 + 4 - rank) * 2 + this.isOutlined(s)] ??= []).push(s);
      }
    }
    this.roads.clearRect(0, 0, this.view.width, this.view.height);
    if (!this.data.basemap) this.backdrop.drawAreas(this.roads, this.drawnAt);
    if (hairlines.length) this.stroke(this.roads, hairlines, HAIRLINE.colour, HAIRLINE.px - this.widthOf(hairlines[0]));
    for (const s of this.marked) this.stroke(this.roads, [s], HALO, 12);
    if (this.spot) this.drawSpot();
    layers.forEach((segments) => {
      const isOutlined = this.isOutlined(segments[0]);
      if (isOutlined) this.stroke(this.roads, segments, INK, 0);
      this.stroke(this.roads, segments, colours[this.rankOf(segments[0])] ?? GREY, isOutlined ? -OUTLINE_PX : 0);
    });
    this.drawClosed(closed);
  }

  // Striped like a barrier, and in no colour of the scale: a closed road has no speed.
  drawClosed(segments) {
    const extraOf = (s) => 1.5 + 2 * this.unit - this.widthOf(s);
    for (const s of segments) this.stroke(this.roads, [s], INK, extraOf(s) + 2);
    this.roads.save();
    this.roads.lineCap = "butt";
    this.roads.setLineDash([4, 4]);
    for (const s of segments) this.stroke(this.roads, [s], "#fff", extraOf(s));
    this.roads.restore();
  }

  drawSpot() {
    const { roads: context, spot, drawnAt: { scale, left, top } } = this;
    Object.assign(context, { fillStyle: HALO, strokeStyle: INK, lineWidth: 1.5 });
    context.beginPath();
    context.arc(spot.x * scale + left, spot.y * scale + top, 14, 0, 2 * Math.PI);
    context.fill();
    context.stroke();
  }

  // Segments that share a width, drawn `extra` pixels wider.
  stroke(context, segments, colour, extra) {
    const { starts } = this.data.lines;
    const width = this.widthOf(segments[0]);
    const aside = this.asideFor(width);
    Object.assign(context, { strokeStyle: colour, lineWidth: width + extra });
    for (let at = 0; at < segments.length; at += SEGMENTS_PER_STROKE) {
      context.beginPath();
      for (const s of segments.slice(at, at + SEGMENTS_PER_STROKE)) {
        context.moveTo(this.xOf(starts[s], aside), this.yOf(starts[s], aside));
        for (let p = starts[s] + 1; p < starts[s + 1]; p++) context.lineTo(this.xOf(p, aside), this.yOf(p, aside));
      }
      context.stroke();
    }
  }

  drawMarks() {
    const { marks: context, selected } = this;
    context.clearRect(0, 0, this.view.width, this.view.height);
    if (selected >= 0) {
      // A ring with nothing inside, so that the road's own colour shows.
      this.stroke(context, [selected], INK, 8);
      this.stroke(context, [selected], "#fff", 4);
      context.globalCompositeOperation = "destination-out";
      this.stroke(context, [selected], INK, 0);
      context.globalCompositeOperation = "source-over";
    }
    if (this.view.scale >= ARROWS_FROM_SCALE) this.drawArrows();
    drawDistricts(context, this.districts);
    drawLabels(context, this.labels, 8 + 2 * this.unit);
    context.font = `600 ${LABEL_FONT}`;
    Object.assign(context, { lineWidth: 1.5, strokeStyle: INK });
    for (const { x, y, foot } of this.pins) context.stroke(new Path2D(`M${foot}L${x},${y}`));
    for (const { x, y, rank } of this.pins.toReversed()) {
      Object.assign(context, { strokeStyle: "#fff", fillStyle: INK });
      context.beginPath();
      context.arc(x, y, 9.5, 0, 2 * Math.PI);
      context.fill();
      context.stroke();
      context.fillStyle = "#fff";
      context.fillText(rank, x, y + 0.5);
    }
  }

  drawArrows() {
    const context = this.marks;
    Object.assign(context, { strokeStyle: INK, lineWidth: 1 });
    for (const s of this.visible) {
      if (this.data.network.lengthM[s] * this.view.scale < 36) continue;
      const { x, y, dx, dy } = this.middleOf(s);
      const size = 1.5 + this.widthOf(s) / 4;
      context.beginPath();
      context.moveTo(x - size * (dx - dy), y - size * (dy + dx));
      context.lineTo(x, y);
      context.lineTo(x - size * (dx + dy), y - size * (dy - dx));
      context.stroke();
    }
  }

  // The numbers of the bottlenecks, each on a stalk that turns until it is clear of the others.
  placePins() {
    const pins = [];
    for (const { segments: [segment] } of this.data.bottlenecks?.worst ?? []) {
      const { x, y, dx, dy } = this.middleOf(segment);
      const side = Math.atan2(dx, -dy) + (this.data.keepsLeft ? Math.PI : 0);
      const spots = [24, 42, 62, 84].flatMap((length) =>
        [0, 0.8, -0.8, Math.PI, 2.3, -2.3].map((turn) => ({
          x: x + length * Math.cos(side + turn),
          y: y + length * Math.sin(side + turn),
        })),
      );
      const spot = spots.find((a) => pins.every((b) => Math.hypot(a.x - b.x, a.y - b.y) > 21)) ?? spots[0];
      pins.push({ ...spot, foot: [x, y], segment, rank: pins.length + 1 });
    }
    return pins;
  }

  middleOf(segment) {
    const { starts, xs, ys } = this.data.lines;
    const [p, aside] = [(starts[segment] + starts[segment + 1]) >> 1, this.asideFor(this.widthOf(segment))];
    const [dx, dy] = direction(xs, ys, p - 1, p);
    const [x, y] = [this.xOf(p - 1, aside) + this.xOf(p, aside), this.yOf(p - 1, aside) + this.yOf(p, aside)];
    return { x: x / 2, y: y / 2, dx, dy };
  }

  pinAt(x, y) {
    return this.pins.find((pin) => Math.hypot(pin.x - x, pin.y - y) <= PICK_PX);
  }

  // The segment at a point of the screen, or -1.
  pick(x, y, among = this.visible) {
    const pin = this.pinAt(x, y);
    if (pin) return pin.segment;
    const { starts } = this.data.lines;
    let [nearest, least] = [-1, PICK_PX ** 2];
    for (const s of among) {
      const aside = this.asideFor(this.widthOf(s));
      for (let p = starts[s] + 1; p < starts[s + 1]; p++) {
        const [fromX, fromY] = [this.xOf(p - 1, aside), this.yOf(p - 1, aside)];
        const [dx, dy, toX, toY] = [this.xOf(p, aside) - fromX, this.yOf(p, aside) - fromY, x - fromX, y - fromY];
        const along = Math.min(Math.max((toX * dx + toY * dy) / (dx * dx + dy * dy || 1), 0), 1);
        const squared = (toX - along * dx) ** 2 + (toY - along * dy) ** 2;
        if (squared < least) [nearest, least] = [s, squared];
      }
    }
    return nearest;
  }
}
