// Buttons that save each figure as a file.

const PNG_SCALE = 2;

const asSvg = (svg) => new Blob([new XMLSerializer().serializeToString(svg)], { type: "image/svg+xml" });

async function asPng(svg) {
  const image = Object.assign(new Image(), { src: URL.createObjectURL(asSvg(svg)) });
  await image.decode();
  const canvas = new OffscreenCanvas(PNG_SCALE * image.width, PNG_SCALE * image.height);
  canvas.getContext("2d").drawImage(image, 0, 0, canvas.width, canvas.height);
  return canvas.convertToBlob();
}

for (const svg of document.querySelectorAll("figure svg")) {
  for (const [suffix, convert] of Object.entries({ png: asPng, svg: asSvg })) {
    const download = `${svg.ariaLabel.toLowerCase().replace(/\W+/g, "-")}.${suffix}`;
    const onclick = async () =>
      Object.assign(document.createElement("a"), { download, href: URL.createObjectURL(await convert(svg)) }).click();
    const textContent = `Save as ${suffix.toUpperCase()}`;
    svg.parentNode.append(Object.assign(document.createElement("button"), { textContent, onclick }));
  }
}
