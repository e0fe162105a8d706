// The water, parks and districts of an OpenStreetMap network.

const AREA_COLOURS = { water: "#dbe8f1", park: "#e3eedb" };
const DISTRICT_FONT = '600 10.5px Inter, system-ui, "Segoe UI", Helvetica, Arial, sans-serif';

class Backdrop {
  // Each kind of area has its rings as lines, and a district is a name with its longitude and latitude.
  constructor(data) {
    const { areas = {}, districts = [] } = data.network.backdrop ?? {};
    this.districts = districts.map(([name, lon, lat]) => ({ name: name.toUpperCase(), at: metresOf(data, lon, lat) }));
    this.paths = Object.entries(areas).map(([kind, rings]) => {
      const [path, { starts, xs, ys }] = [new Path2D(), unpackLines(rings)];
      for (let p = 0, ring = 0; p < xs.length; p++) path[p === starts[ring] && ++ring ? "moveTo" : "lineTo"](xs[p], ys[p]);
      return [AREA_COLOURS[kind], path];
    });
  }

  drawAreas(context, { scale, left, top }) {
    context.save();
    context.transform(scale, 0, 0, scale, left, top);
    for (const [colour, path] of this.paths) Object.assign(context, { fillStyle: colour }).fill(path, "evenodd");
    context.restore();
  }

  // Those that fit, the largest kinds of place first. Each has the points that it covers on the screen.
  placeDistricts(context, { scale, left, top, width, height }) {
    const placed = [];
    context.font = DISTRICT_FONT;
    for (const { name, at } of this.districts) {
      const [x, y, half] = [at[0] * scale + left, at[1] * scale + top, context.measureText(name).width / 2];
      const isInTheWay = (other) => Math.abs(other.x - x) < other.half + half + 50 && Math.abs(other.y - y) < 70;
      if (x > half && y > 56 && x < width - half && y < height - 24 && !placed.some(isInTheWay)) placed.push({ name, x, y, half });
    }
    return placed;
  }
}

function drawDistricts(context, districts) {
  Object.assign(context, { font: DISTRICT_FONT, lineWidth: 4, strokeStyle: GROUND, fillStyle: "#5b6775" });
  for (const { name, x, y } of districts) {
    context.strokeText(name, x, y);
    context.fillText(name, x, y);
  }
}
