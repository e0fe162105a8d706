"""Read and work a page in the browser."""

SLOWEST, SLOW, FASTEST, GREY = "#54093f", "#f5a033", "#3b82b8", "#d3d7dc"
# The solid colours on a line from top to bottom through the middle of the map, each with its rows.
CROSS_SECTION = """() => {
  const canvas = document.getElementById("roads"), found = {};
  const { data } = canvas.getContext("2d").getImageData(canvas.width >> 1, 0, 1, canvas.height);
  for (let y = 0; y < canvas.height; y++) {
    const colour = "#" + [...data.slice(4 * y, 4 * y + 3)].map((c) => c.toString(16).padStart(2, "0")).join("");
    if (data[4 * y + 3] === 255) (found[colour] ??= []).push(y);
  }
  return found;
}"""


def text(page, selector):
    return " ".join(page.inner_text(selector).split())


def go_to(page, clock):
    hour, minute = map(int, clock.split(":"))
    page.fill("#slider", str(4 * hour + minute // 15))


def click_map(page, y):
    page.click("#roads", position={"x": page.locator("#roads").bounding_box()["width"] / 2, "y": y})


def middle_of(page, selector="#roads"):
    box = page.locator(selector).bounding_box()
    return box["x"] + box["width"] / 2, box["y"] + box["height"] / 2


def is_in_view(page, selector):
    """Whole, and with nothing on top of it."""
    box, (x, y) = page.locator(selector).bounding_box(), middle_of(page, selector)
    on_top = page.locator(selector).evaluate("(part, at) => part.contains(document.elementFromPoint(...at))", [x, y])
    return on_top and -1 <= box["y"] <= page.viewport_size["height"] + 1 - box["height"]
