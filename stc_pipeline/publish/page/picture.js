// The map as a picture that stands alone, with its title, key, scale and credit.

const PICTURE_HEAD_PX = 50;
const PICTURE_FOOT_PX = 62;
const PICTURE_LEAST_PX = 560;

function saveFile(name, suffix, blob) {
  const download = `${name.toLowerCase().replace(/[^\p{L}\p{N}]+/gu, "-")}.${suffix}`;
  element("a", { download, href: URL.createObjectURL(blob) }).click();
}

function saveMap(map) {
  const { view, look } = map;
  const [width, foot] = [Math.max(view.width, PICTURE_LEAST_PX), PICTURE_HEAD_PX + view.height];
  const canvas = element("canvas", { width: width * devicePixelRatio, height: (foot + PICTURE_FOOT_PX) * devicePixelRatio });
  const context = canvas.getContext("2d");
  const fill = (colour, ...box) => Object.assign(context, { fillStyle: colour }).fillRect(...box);
  const write = (text, x, y, textAlign = "left", font = LABEL_FONT) =>
    Object.assign(context, { fillStyle: INK, textAlign, font }).fillText(text, x, y, width - 24);
  const shown = (id) => (byId(id)?.checkVisibility() ? byId(id).textContent : "");
  context.scale(devicePixelRatio, devicePixelRatio);
  fill("#fff", 0, 0, width, foot + PICTURE_FOOT_PX);
  fill(GROUND, 0, PICTURE_HEAD_PX, width, view.height);
  // Not the street tiles, which a browser does not let a page copy.
  for (const layer of [map.roads, map.marks]) context.drawImage(layer.canvas, (width - view.width) / 2, PICTURE_HEAD_PX, view.width, view.height);
  write(shown("title"), 12, 22, "left", `600 ${LABEL_FONT.replace("11px", "16px")}`);
  write([shown("subtitle"), shown("now")].filter(Boolean).join(" · "), 12, 40);
  write(look.scale.title, 12, foot + 18);
  classLabels(look.scale).forEach((label, rank) => {
    fill((look.scale.colours ?? COLOURS)[rank], 12 + 62 * rank, foot + 26, 60, 8);
    write(label, 42 + 62 * rank, foot + 48, "center");
  });
  const rulerPx = parseFloat(byId("ruler").style.width);
  fill(INK, width - 12 - rulerPx, foot + 24, rulerPx, 2);
  write(shown("ruler"), width - 12, foot + 18, "right");
  write(shown("credit"), width - 12, foot + 48, "right");
  canvas.toBlob((blob) => saveFile(`${shown("title")} map`, "png", blob));
}
