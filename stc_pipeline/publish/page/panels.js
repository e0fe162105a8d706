// The legend, the ruler and the tip. What users wrote only ever goes in through `textContent` and `append`.

const byId = (id) => document.getElementById(id);

function element(tag, properties, ...children) {
  const made = Object.assign(document.createElement(tag), properties);
  made.append(...children);
  return made;
}

const sum = (values) => values.reduce((total, value) => total + value, 0);

function showFigures(figures) {
  byId("figures").replaceChildren(
    ...figures.map(([value, name]) => element("div", {}, element("dt", {}, name), element("dd", {}, value))),
  );
}

function showLegend({ minVehicles }, { scale, onlyMeasured }) {
  byId("legend-title").textContent = scale.title;
  byId("legend-grey").textContent = onlyMeasured
    ? "Not measured"
    : minVehicles > 1
      ? "Too few vehicles"
      : "No evidence";
  byId("legend-classes").replaceChildren(...swatchesOf(scale));
  for (const input of document.getElementsByName("scale")) input.checked = input.value === scale.key;
}

function swatchesOf(scale) {
  return classLabels(scale).map((text, rank) => element("span", { style: `border-color: ${(scale.colours ?? COLOURS)[rank]}` }, text));
}

function showRuler({ units }, { scale }) {
  const least = 60 / scale;
  const unit = least > 0.6 * units.long.metres ? units.long : units.short;
  const metres = roundUp(Math.max(least / unit.metres, 1)) * unit.metres;
  byId("ruler").style.width = `${metres * scale}px`;
  byId("ruler").textContent = formatLength(unit, metres);
}

// Beside a point of the tip's parent. Without `parts` it is hidden.
function showTip(tip, parts, x, y) {
  tip.hidden = !parts;
  if (!parts) return;
  tip.replaceChildren(...parts);
  tip.style.left = `${Math.max(Math.min(x + 14, tip.parentNode.clientWidth - tip.offsetWidth - 4), 0)}px`;
  tip.style.top = `${y > tip.offsetHeight + 16 ? y - tip.offsetHeight - 12 : y + 18}px`;
}
