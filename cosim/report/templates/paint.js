// Paints the marks of cosim/drawing/marks.py on a canvas. A view maps data to pixels.

const INK = "#1f2933";
const FONT = "12px system-ui, sans-serif";
const MOST_CAPTIONS = 60;

const isPoint = (mark, index) => mark.x[index] !== null && mark.y[index] !== null;

function usePen(context, pen) {
  context.strokeStyle = context.fillStyle = pen.colour;
  context.lineWidth = pen.size;
  context.lineCap = pen.dashed ? "butt" : "round";
  context.lineJoin = "round";
  context.setLineDash(pen.dashed ? [5, 4] : []);
  context.beginPath();
}

function paintSymbol(context, pen, shape, x, y) {
  const r = pen.size / 2;
  const corners = (...points) => points.forEach(([dx, dy]) => context.lineTo(x + r * dx, y + r * dy));
  context.beginPath();
  if (shape === "dot" || shape === "ring") context.arc(x, y, r, 0, 2 * Math.PI);
  else if (shape === "triangle") corners([0, -1], [1, 0.8], [-1, 0.8]);
  else if (shape === "diamond") corners([0, -1], [1, 0], [0, 1], [-1, 0]);
  else if (shape === "cross") corners([-0.75, -0.75], [0.75, 0.75], [0, 0], [-0.75, 0.75], [0.75, -0.75]);
  else context.rect(x - r, y - r, 2 * r, 2 * r);

  context.fillStyle = shape === "open square" ? "#fff" : pen.colour;
  if (shape !== "ring" && shape !== "cross") context.fill();
  if (shape === "cross") {
    context.strokeStyle = "#fff";
    context.lineWidth = 6;
    context.stroke();
  }
  const outline = { ring: Math.max(pen.size / 7, 1.3), cross: 3, "open square": 1.4 }[shape];
  if (outline) {
    context.strokeStyle = pen.colour;
    context.lineWidth = outline;
    context.stroke();
  }
}

// Each painter returns the legend's entries for what it really drew.
const painters = {
  Line(context, view, mark) {
    usePen(context, mark.pen);
    let drawn = false;
    mark.x.forEach((x, index) => {
      if (!isPoint(mark, index)) return;
      const joined = index > 0 && isPoint(mark, index - 1);
      context[joined ? "lineTo" : "moveTo"](view.x(x), view.y(mark.y[index]));
      drawn = true;
    });
    context.stroke();
    return drawn ? [[mark.pen, "line"]] : [];
  },

  Points(context, view, mark) {
    if (!mark.pen.size) return [];
    usePen(context, mark.pen);
    let drawn = false;
    mark.x.forEach((x, index) => {
      if (!isPoint(mark, index)) return;
      paintSymbol(context, mark.pen, mark.shape, view.x(x), view.y(mark.y[index]));
      drawn = true;
    });
    return drawn ? [[mark.pen, mark.shape]] : [];
  },

  Links(context, view, mark) {
    const paths = [];
    forEachLink(view, mark, (index, x0, y0, x1, y1) => {
      const path = (paths[mark.pen_numbers[index]] ??= new Path2D());
      path.moveTo(x0, y0);
      path.lineTo(x1, y1);
    });
    return paths.flatMap((path, number) => {
      usePen(context, mark.pens[number]);
      context.stroke(path);
      return [[mark.pens[number], "line"]];
    });
  },

  Boxes(context, view, mark) {
    mark.left.forEach((_, index) => {
      const [left, top, width, height] = boxOf(view, mark, index);
      context.fillStyle = mark.pen.colour;
      context.fillRect(left, top, Math.max(width - (mark.captioned ? 1 : 0), 0.5), height);
      if (!mark.captioned) return;
      const name = mark.names[index];
      const fits = (text) => context.measureText(text).width < width - 4;
      const caption = [name, name.slice(name.indexOf(".") + 1)].find(fits);
      if (caption) write(context, caption, left + width / 2, top + height / 2, "center");
    });
    return mark.left.length ? [[mark.pen, "box"]] : [];
  },
};

function forEachLink(view, mark, visit) {
  mark.starts.forEach((start, index) => {
    const end = mark.ends[index];
    if (mark.pen_numbers[index] < 0 || !isPoint(mark, start) || !isPoint(mark, end)) return;
    visit(index, view.x(mark.x[start]), view.y(mark.y[start]), view.x(mark.x[end]), view.y(mark.y[end]));
  });
}

function boxOf(view, mark, index) {
  const [left, right] = [view.x(mark.left[index]), view.x(mark.right[index])];
  const [one, other] = [view.y(mark.top[index]), view.y(mark.bottom[index])];
  return [left, Math.min(one, other), right - left, Math.abs(one - other)];
}

function write(context, text, x, y, align, angle = 0) {
  context.save();
  context.translate(x, y);
  context.rotate(angle);
  context.fillStyle = INK;
  context.textAlign = align;
  context.fillText(text, 0, 0);
  context.restore();
}

// Writes each name at a free corner of its point. Zooming in makes room for more.
function paintCaptions(context, view, named) {
  const inside = ([left, top, right, bottom]) =>
    left >= view.left && right <= view.right && top >= view.top && bottom <= view.bottom;
  const apart = (a, b) => a[2] < b[0] || b[2] < a[0] || a[3] < b[1] || b[3] < a[1];
  const taken = named.map(([, x, y]) => [x - 7, y - 7, x + 7, y + 7]);
  const written = new Set();
  for (const [name, x, y, shape] of named) {
    if (written.has(name) || written.size === MOST_CAPTIONS) continue;
    const width = context.measureText(name).width + 4;
    // Dots stand in rows, where a corner is near the next one.
    const free = (shape === "dot" ? [x - width / 2] : [x + 9, x - 9 - width])
      .flatMap((left) => [[left, y - 24], [left, y + 8]])
      .map(([left, top]) => [left, top, left + width, top + 16])
      .find((box) => inside(box) && taken.every((other) => apart(box, other)));
    if (!free) continue;
    taken.push(free);
    written.add(name);
    context.fillStyle = "#ffffffd9";
    context.fillRect(free[0], free[1], width, 16);
    write(context, name, free[0] + 2, free[1] + 8.5, "left");
  }
}

// Pairs of a value and its text, about `count` of them.
function ticksOf(axis, count) {
  const [low, high] = [Math.min(...axis.limits), Math.max(...axis.limits)];
  const multiples = (from, to, step) => {
    const first = Math.ceil(from / step);
    return Array.from({ length: Math.floor(to / step) - first + 1 }, (_, n) => (first + n) * step + 0);
  };
  if (axis.names.length) {
    const short = (name) => (name.length > 22 ? `${name.slice(0, 21)}…` : name);
    const step = Math.ceil(axis.names.length / (3 * count));
    return multiples(0, axis.names.length - 1, step).map((at) => [at, short(axis.names[at])]);
  }
  if (axis.scale === "log") {
    const [from, to] = [Math.log10(low), Math.log10(high)];
    const raised = (power) => [...String(power)].map((digit) => "⁰¹²³⁴⁵⁶⁷⁸⁹"[digit] ?? "⁻").join("");
    return multiples(from, to, Math.ceil((to - from) / count / 1.5)).map((n) => [10 ** n, `10${raised(n)}`]);
  }
  const least = Math.max((high - low) / count, axis.scale === "whole" ? 1 : 0);
  const decade = 10 ** Math.floor(Math.log10(least));
  const step = decade * [1, 2, 5, 10].find((each) => each * decade >= least * 0.999);
  const digits = Math.min(Math.max(0, -Math.floor(Math.log10(step) + 1e-9)), 20);
  const form = { minimumFractionDigits: digits, maximumFractionDigits: digits };
  return multiples(low, high, step).map((at) => [at, at.toLocaleString("en", form).replace("-", "−")]);
}

// Paints the axes, and returns the view that is left inside them.
function paintAxes(context, chart, width, height) {
  const widest = (ticks) => Math.max(0, ...ticks.map(([, text]) => context.measureText(text).width));
  const [xTicks, yTicks] = [ticksOf(chart.x, width / 70), ticksOf(chart.y, height / 40)];
  const left = Math.max(widest(yTicks) + (chart.y.label ? 32 : 12), 64);
  const slanted = chart.x.names.length && (widest(xTicks) + 8) * xTicks.length > width - left;
  const below = slanted ? 20 + 0.7 * widest(xTicks) : 44;
  const view = { left, right: width - 16, top: 8, bottom: height - below };
  const scale = (axis, from, to) => {
    const along = axis.scale === "log" ? Math.log10 : Number;
    const [low, high] = axis.limits.map((limit) => along(limit));
    return (value) => from + ((to - from) * (along(value) - low)) / (high - low);
  };
  view.x = scale(chart.x, view.left, view.right);
  view.y = scale(chart.y, view.bottom, view.top);

  context.fillStyle = "#e9ecf0";
  for (const [at, text] of xTicks) {
    context.fillRect(Math.round(view.x(at)), view.top, 1, view.bottom - view.top + 4);
    write(context, text, view.x(at), view.bottom + 13, slanted ? "right" : "center", slanted ? -0.7 : 0);
  }
  for (const [at, text] of yTicks) {
    context.fillRect(view.left - 4, Math.round(view.y(at)), view.right - view.left + 4, 1);
    write(context, text, view.left - 7, view.y(at), "right");
  }
  context.fillStyle = "#7b8794";
  context.fillRect(view.left - 1, view.top, 1, view.bottom - view.top);
  context.fillRect(view.left - 1, view.bottom, view.right - view.left + 1, 1);
  write(context, chart.x.label, (view.left + view.right) / 2, height - 10, "center");
  write(context, chart.y.label, 9, (view.top + view.bottom) / 2, "center", -Math.PI / 2);
  return view;
}
