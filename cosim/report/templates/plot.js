// One chart on the page: its caption, legend, tooltip and, for a map, zoom.
// Names reach the page only as text nodes or on a canvas, never as markup.

const byId = (id) => document.getElementById(id);
const REACH = 12; // pixels between the pointer and what it names

function add(parent, tag, properties = {}) {
  return parent.appendChild(Object.assign(document.createElement(tag), properties));
}

// The reverse of cosim/report/packing.py.
function unpack() {
  const parts = JSON.parse(byId("drawings").textContent);
  const resolved = (value) => {
    if (value === null || typeof value !== "object") return value;
    if ("$" in value) return parts[value.$];
    for (const key of Array.isArray(value) ? value.keys() : Object.keys(value)) {
      value[key] = resolved(value[key]);
    }
    return value;
  };
  return parts.map(resolved).at(-1);
}

function onChoosingRow(selector, choose) {
  for (const row of document.querySelectorAll(selector)) {
    row.title = "Show on the map";
    row.addEventListener("click", () => getSelection().isCollapsed && choose(row));
    row.addEventListener("keydown", (event) => event.key === "Enter" && choose(row));
  }
}

function sizedContext(canvas, width, height) {
  const ratio = Math.max(devicePixelRatio, 1);
  [canvas.width, canvas.height] = [width * ratio, height * ratio];
  const context = canvas.getContext("2d");
  context.scale(ratio, ratio);
  context.font = FONT;
  context.textBaseline = "middle";
  return context;
}

class Plot {
  constructor(parent) {
    this.figure = add(parent, "figure");
    const caption = add(this.figure, "figcaption");
    [this.title, this.note] = [add(caption, "b"), add(caption, "span", { className: "quiet" })];
    this.frame = add(this.figure, "div", { className: "frame" });
    this.canvas = add(this.frame, "canvas", { role: "img" });
    this.tip = add(this.frame, "div", { className: "tip", hidden: true });
    this.legend = add(this.figure, "ul", { className: "legend" });
    this.camera = { zoom: 1, x: 0, y: 0 }; // the shift is in pixels
    this.marked = null;
    this.canvas.addEventListener("pointermove", (event) => this.point(event.offsetX, event.offsetY));
    this.canvas.addEventListener("pointerleave", () => (this.tip.hidden = true));
    new ResizeObserver(() => this.frame.clientWidth !== this.width && this.paint()).observe(this.frame);
  }

  show(chart) {
    if (chart.is_map && !this.chart) this.allowZoom();
    this.chart = chart;
    this.title.textContent = this.canvas.ariaLabel = chart.title;
    this.note.textContent = chart.note;
    if (chart.y.names.length) this.frame.style.height = `${Math.min(60 + 34 * chart.y.names.length, 900)}px`;
    this.paint();
  }

  // Rings the element of this name, and brings it into view.
  mark(name) {
    if ((name ?? null) === null && this.marked === null) return;
    this.marked = name ?? null;
    const place = this.placeOf(this.marked);
    if (place && this.camera.zoom > 1) {
      this.camera.x += this.view.right / 2 - place[0];
      this.camera.y += this.view.bottom / 2 - place[1];
    }
    this.paint();
  }

  placeOf(name) {
    let place = null;
    if (name !== null) this.forEachNamed((mark, index, x0, y0, x1, y1) => {
      const shown = mark.names[index].toLowerCase();
      if ([shown, `bus.${shown}`].includes(name.toLowerCase())) place = [(x0 + x1) / 2, (y0 + y1) / 2];
    });
    return place;
  }

  allowZoom() {
    this.frame.classList.add("map");
    const tools = add(this.frame, "div", { className: "zoom" });
    for (const [textContent, title, factor] of [["+", "Zoom in", 2], ["−", "Zoom out", 0.5], ["Fit", "Show all", 0]]) {
      add(tools, "button", { textContent, title, ariaLabel: title, onclick: () => this.zoom(factor) });
    }
    add(this.frame, "span", { className: "hint", textContent: "Double-click or Ctrl + scroll to zoom, drag to move" });
    this.canvas.addEventListener("dblclick", (event) => this.zoom(2, event));
    this.canvas.addEventListener("wheel", (event) => {
      if (!event.ctrlKey && !event.metaKey) return;
      event.preventDefault();
      this.zoom(Math.exp(-Math.sign(event.deltaY) * Math.min(Math.abs(event.deltaY) / 100, 0.4)), event);
    }, { passive: false });
    this.canvas.addEventListener("pointermove", (event) => {
      if (event.buttons !== 1 || this.camera.zoom === 1) return;
      this.camera.x += event.movementX;
      this.camera.y += event.movementY;
      this.paint();
    });
  }

  zoom(factor, event) {
    const { camera, view } = this;
    const zoom = Math.min(Math.max(camera.zoom * factor, 1), 1024);
    const [x, y] = event ? [event.offsetX - view.right / 2, event.offsetY - view.bottom / 2] : [0, 0];
    const shifted = (shift, about) => (zoom === 1 ? 0 : about + ((shift - about) * zoom) / camera.zoom);
    this.camera = { zoom, x: shifted(camera.x, x), y: shifted(camera.y, y) };
    this.frame.classList.toggle("zoomed", zoom > 1);
    this.paint();
  }

  mapView(width, height) {
    const [[left, right], [bottom, top]] = [this.chart.x.limits, this.chart.y.limits];
    const { zoom, x, y } = this.camera;
    const scale = zoom * Math.min(width / (right - left), height / (top - bottom));
    return {
      left: 0, top: 0, right: width, bottom: height,
      x: (value) => width / 2 + x + scale * (value - (left + right) / 2),
      y: (value) => height / 2 + y - scale * (value - (bottom + top) / 2),
    };
  }

  paint() {
    const { chart } = this;
    const [width, height] = [(this.width = this.frame.clientWidth), this.frame.clientHeight];
    if (!chart || !width) return;
    this.tip.hidden = true;
    const context = sizedContext(this.canvas, width, height);
    const view = (this.view = chart.is_map ? this.mapView(width, height) : paintAxes(context, chart, width, height));
    context.beginPath();
    context.rect(view.left, view.top, view.right - view.left, view.bottom - view.top);
    context.clip();
    this.showLegend(chart.marks.flatMap((mark) => painters[mark.kind](context, view, mark)));

    const named = chart.marks
      .filter((mark) => mark.kind === "Points" && mark.captioned)
      .flatMap((mark) => mark.names.map((name, index) => [name, view.x(mark.x[index]), view.y(mark.y[index]), mark.shape]));
    const place = this.placeOf(this.marked);
    if (place) {
      context.setLineDash([]);
      paintSymbol(context, { colour: INK, size: 26 }, "ring", ...place);
      named.unshift([this.marked, ...place]);
    }
    paintCaptions(context, view, named);
  }

  showLegend(entries) {
    this.legend.replaceChildren();
    for (const [pen, shape] of new Map(entries.map((entry) => [entry[0].label, entry])).values()) {
      if (!pen.label) continue;
      const item = add(this.legend, "li");
      const context = sizedContext(add(item, "canvas"), 20, 16);
      usePen(context, pen);
      if (shape === "box") context.fillRect(1, 2, 18, 12);
      else if (shape !== "line") paintSymbol(context, { ...pen, size: Math.min(Math.max(pen.size, 7), 12) }, shape, 10, 8);
      else {
        context.lineWidth = pen.dashed ? 1.5 : 3;
        context.stroke(new Path2D("M2 8H18"));
      }
      item.append(pen.label);
    }
  }

  // Visits each named point and link as a segment in pixels.
  forEachNamed(visit) {
    const { view } = this;
    for (const mark of this.chart.marks.filter((each) => each.names?.length)) {
      if (mark.kind === "Links") forEachLink(view, mark, (...link) => visit(mark, ...link));
      if (mark.kind === "Points") mark.x.forEach((_, index) => {
        const place = [view.x(mark.x[index]), view.y(mark.y[index])];
        if (isPoint(mark, index)) visit(mark, index, ...place, ...place);
      });
    }
  }

  // The lines of the tooltip for what is nearest to the pointer.
  describe(x, y) {
    let [nearest, found] = [REACH, null];
    this.forEachNamed((mark, index, x0, y0, x1, y1) => {
      const [dx, dy] = [x1 - x0, y1 - y0];
      const along = Math.min(Math.max(((x - x0) * dx + (y - y0) * dy) / (dx * dx + dy * dy || 1), 0), 1);
      // A point wins over the line that it stands on, and a symbol over a bare bus.
      const favour = mark.kind === "Points" ? 4 + mark.pen.size / 2 : 0;
      const distance = Math.hypot(x0 + along * dx - x, y0 + along * dy - y) - favour;
      if (distance <= nearest) [nearest, found] = [distance, [mark, index]];
    });
    if (found) {
      const [mark, index] = found;
      const value = mark.values[index] ?? null;
      const readings = this.chart.is_map
        ? [value === null ? "" : mark.reading.replace("{}", value)]
        : ["x", "y"].map((axis) => `${this.chart[axis].label}: ${mark[axis][index]}`);
      return [mark.names[index], (mark.pen ?? mark.pens[mark.pen_numbers[index]]).label, ...readings];
    }
    for (const mark of this.chart.marks.filter((each) => each.kind === "Boxes")) {
      const index = mark.names.findIndex((_, at) => {
        const [left, top, width, height] = boxOf(this.view, mark, at);
        return x >= left && x <= left + width && y >= top - 4 && y <= top + height + 4;
      });
      if (index < 0) continue;
      const times = [mark.left[index], mark.right[index]].map((time) => Number(time.toFixed(1)));
      return [mark.names[index], mark.pen.label, this.chart.y.names.length ? `${this.chart.x.label}: ${times.join("–")}` : ""];
    }
    return [];
  }

  point(x, y) {
    const [name, ...rest] = this.describe(x, y).filter(Boolean);
    this.tip.hidden = name === undefined;
    this.tip.replaceChildren();
    add(this.tip, "b", { textContent: name });
    rest.forEach((textContent) => add(this.tip, "div", { textContent }));
    const flipped = x + this.tip.offsetWidth + 16 > this.width;
    this.tip.style.left = `${Math.max(flipped ? x - this.tip.offsetWidth - 12 : x + 14, 0)}px`;
    this.tip.style.top = `${y + 12}px`;
  }
}
