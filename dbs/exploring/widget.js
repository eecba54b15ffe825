// Draws what widget.py sends, and sends back clicks. Text from a file only ever becomes a text node.

const SVG = "http://www.w3.org/2000/svg";
const MARGIN = { left: 52, right: 12, top: 22, bottom: 36 };
const TALLEST_SCENE_REM = 26;

const LAYOUT = `
  <p class="headline" aria-live="polite"></p>
  <div class="scene">
    <div class="frame"><canvas></canvas><div class="marker" hidden></div></div>
    <select aria-label="What the picture shows"></select>
    <p class="hint caption"></p>
  </div>
  <div class="charts">
    <svg class="spectrum" height="220" role="img" aria-label="The spectrum, with the chosen bands"></svg>
    <p class="hint">Click a band to keep it, again to exclude it, and again to free it. Drag to exclude several.</p>
    <svg class="curve" height="160" role="img" aria-label="The score against the number of bands"></svg>
    <label class="slider"><span></span><input type="range" aria-label="The number of bands, k"></label>
  </div>
  <div class="bands"></div>
  <p class="problem" role="alert"></p>
  <code class="call"></code>`;

function add(parent, tag, attributes = {}, text = "") {
  const isDrawn = parent.namespaceURI === SVG;
  const element = isDrawn ? document.createElementNS(SVG, tag) : document.createElement(tag);
  for (const [name, value] of Object.entries(attributes)) element.setAttribute(name, value);
  element.textContent = text;
  return parent.appendChild(element);
}

function span(values) {
  const known = values.filter(Number.isFinite);
  const [low, high] = [Math.min(...known), Math.max(...known)];
  return high > low ? [low, high] : [low - 1, high + 1];
}

function ticks([low, high], most, leastStep = 0) {
  const power = 10 ** Math.floor(Math.log10((high - low) / most));
  const fitting = [1, 2, 5, 10].map((n) => n * power).find((n) => (high - low) / n <= most);
  const step = Math.max(fitting, leastStep);
  const first = Math.ceil(low / step);
  const count = Math.floor(high / step) - first + 1;
  return Array.from({ length: count }, (_, n) => Number(((first + n) * step).toPrecision(10)));
}

const LINEAR = { of: (value) => value, ticks: (range) => ticks(range, 5) };
// For per cents that crowd just under 100: each nine gets the same height.
const NINES = {
  of: (value) => -Math.log10(Math.max(100 - value, 0) + 0.01),
  ticks: ([low, high]) => {
    const within = [0, 50, 80, 90, 95, 98, 99, 99.5, 99.8, 99.9, 100].filter((v) => low <= v && v <= high);
    if (within.length < 2) return ticks([low, high], 3);
    return within.length > 7 ? within.filter((v) => [0, 90, 99, 99.9, 100].includes(v)) : within;
  },
};

// Clears a chart and draws its axes. It is drawn at its real width, so text keeps its size.
function chart(svg, xSpan, ySpan, xLabel, { leastStep = 0, yScale = LINEAR } = {}) {
  svg.replaceChildren();
  const [left, right] = [MARGIN.left, svg.clientWidth - MARGIN.right];
  const [top, bottom] = [MARGIN.top, svg.getAttribute("height") - MARGIN.bottom];
  const scale = ([low, high], from, to) => (v) => from + ((v - low) / (high - low)) * (to - from);
  const [x, height] = [scale(xSpan, left, right), scale(ySpan.map(yScale.of), bottom - 4, top + 4)];
  const y = (value) => Math.min(bottom, Math.max(top, height(yScale.of(value))));
  add(svg, "path", { class: "axis", d: `M${left},${top}V${bottom}H${right}` });
  for (const tick of ticks(xSpan, Math.max(3, (right - left) / 55), leastStep)) {
    add(svg, "text", { x: x(tick), y: bottom + 15, "text-anchor": "middle" }, tick);
  }
  for (const tick of yScale.ticks(ySpan)) {
    add(svg, "text", { x: left - 5, y: y(tick) + 4, "text-anchor": "end" }, tick);
  }
  add(svg, "text", { x: (left + right) / 2, y: bottom + 31, "text-anchor": "middle" }, xLabel);
  const line = (kind, xs, ys, isJoined = () => true) => {
    const step = (value, at) => (Number.isFinite(ys[at - 1]) && isJoined(at) ? "L" : "M");
    const steps = ys.map((v, at) => (Number.isFinite(v) ? `${step(v, at)}${x(xs[at])},${y(v)}` : ""));
    add(svg, "path", { class: kind, d: steps.join("") });
  };
  return { x, y, left, right, top, bottom, line };
}

function nearest(places, svg, event) {
  const pointer = event.clientX - svg.getBoundingClientRect().left;
  const distances = places.map((place) => Math.abs(place - pointer));
  return distances.indexOf(Math.min(...distances));
}

function render({ model, el }) {
  const root = add(el, "div", { class: "dbs-explorer" });
  root.innerHTML = LAYOUT;
  const part = (selector) => root.querySelector(selector);
  const bands = model.get("_bands");
  const nameOf = (number) => bands.names[bands.numbers.indexOf(number)];
  let bandPlaces = [];
  let countPlaces = [];
  let dragStart = null;

  function ask(changes) {
    const isNew = ([name, value]) => JSON.stringify(model.get(name)) !== JSON.stringify(value);
    if (!Object.entries(changes).some(isNew)) return;
    root.classList.add("busy");
    for (const [name, value] of Object.entries(changes)) model.set(name, value);
    model.save_changes();
  }

  const wish = (changes) => ask({ _wishes: { ...model.get("_wishes"), ...changes } });

  function cycle(band) {
    const { keep, avoid } = model.get("_wishes");
    const without = (list) => list.filter((each) => each !== band);
    if (avoid.includes(band)) wish({ avoid: without(avoid) });
    else if (keep.includes(band)) wish({ keep: without(keep), avoid: [...avoid, band] });
    else wish({ keep: [...keep, band] });
  }

  function exclude(range) {
    const { keep, avoid } = model.get("_wishes");
    wish({ keep: keep.filter((band) => !range.includes(band)), avoid: [...new Set([...avoid, ...range])] });
  }

  function between(first, last) {
    const [low, high] = [first, last].map((at) => bands.along[at]).sort((a, b) => a - b);
    return bands.numbers.filter((_, at) => low <= bands.along[at] && bands.along[at] <= high);
  }

  function drawPicture() {
    const picture = model.get("_picture");
    part(".scene").hidden = !picture.cells;
    if (!picture.cells) return;
    const [rows, columns] = picture.cells;
    const canvas = Object.assign(part("canvas"), { width: columns, height: rows });
    const { buffer, byteOffset, byteLength } = picture.rgba;
    const colours = new Uint8ClampedArray(buffer, byteOffset, byteLength);
    canvas.getContext("2d").putImageData(new ImageData(colours, columns, rows), 0, 0);
    part(".frame").style.aspectRatio = picture.aspect;
    part(".frame").style.maxWidth = `${TALLEST_SCENE_REM * picture.aspect}rem`;
    part(".caption").textContent = `${picture.caption} Click a pixel for its spectrum.`;
  }

  function drawSpectrum() {
    const { chosen, keep, avoid } = model.get("_view");
    const pixel = model.get("_spectrum");
    const svg = part(".spectrum");
    // Bands of water vapour may hold anything, and would flatten the rest.
    const values = [bands.mean, pixel.values ?? []].flatMap((each) => each.filter((_, at) => bands.is_sound[at]));
    const { x, left, right, top, bottom, line } = chart(svg, span(bands.along), span(values), bands.axis);
    bandPlaces = bands.along.map(x);
    const width = 1 + (right - left) / bands.along.length;
    const placeOf = (band) => bandPlaces[bands.numbers.indexOf(band)];
    const shade = add(svg, "g", { class: "excluded" });
    for (const band of avoid.filter(nameOf)) {
      add(shade, "rect", { x: placeOf(band) - width / 2, y: top, width, height: bottom - top });
    }
    for (const band of chosen.filter(nameOf)) {
      const kind = keep.includes(band) ? "kept" : "chosen";
      add(svg, "line", { class: kind, x1: placeOf(band), x2: placeOf(band), y1: top, y2: bottom });
    }
    const isJoined = (at) => bands.is_joined[at];
    line("mean", bands.along, bands.mean, isJoined);
    if (pixel.values) line("pixel", bands.along, pixel.values, isJoined);
    add(svg, "text", { class: "mean", x: left, y: 12 }, "mean");
    add(svg, "text", { class: "pixel", x: left + 42, y: 12 }, pixel.caption ?? "");
    add(svg, "text", { class: "pointed", x: right, y: 12, "text-anchor": "end" });
    add(svg, "rect", { class: "hovered", y: top, height: bottom - top });

    part(".marker").hidden = !pixel.at;
    if (pixel.at) Object.assign(part(".marker").style, { top: `${100 * pixel.at[0]}%`, left: `${100 * pixel.at[1]}%` });
  }

  function drawCurve() {
    const { curve, k, score } = model.get("_view");
    const svg = part(".curve");
    const errors = curve.errors ?? curve.scores.map(() => 0);
    const ends = curve.scores.flatMap((value, at) => [value - errors[at], value + errors[at]]);
    const counts = Array.from({ length: curve.most }, (_, at) => at + 1);
    const axes = { leastStep: 1, yScale: curve.errors ? LINEAR : NINES };
    const { x, y, left, line } = chart(svg, span(counts), span([...ends, score]), "bands kept, k", axes);
    countPlaces = counts.map(x);
    curve.errors?.forEach((error, at) => {
      const [middle, value] = [x(curve.counts[at]), curve.scores[at]];
      add(svg, "line", { class: "error", x1: middle, x2: middle, y1: y(value - error), y2: y(value + error) });
    });
    line("score", curve.counts, curve.scores);
    if (score !== null) add(svg, "circle", { class: "chosen", cx: x(k), cy: y(score), r: 4 });
    add(svg, "text", { x: left, y: 12 }, curve.measure);
    Object.assign(part("input"), { min: 1, max: curve.most, value: k });
    part(".slider span").textContent = `k = ${k}`;
  }

  function drawAll() {
    const { headline, chosen, keep, avoid, call, problem } = model.get("_view");
    root.classList.remove("busy");
    part(".headline").textContent = headline;
    part(".problem").textContent = problem;
    part(".call").textContent = call;
    part(".bands").replaceChildren();
    for (const band of chosen.filter(nameOf)) {
      const kind = keep.includes(band) ? "kept" : "chosen";
      add(part(".bands"), "button", { class: kind }, nameOf(band)).onclick = () => cycle(band);
    }
    if (keep.length + avoid.length) {
      add(part(".bands"), "button", { class: "reset" }, "free all").onclick = () => wish({ keep: [], avoid: [] });
    }
    drawSpectrum();
    drawCurve();
  }

  add(part("select"), "option", { value: "" }, "false colour from the chosen bands");
  bands.numbers.forEach((band, at) => add(part("select"), "option", { value: band }, `band ${bands.names[at]}`));
  part("select").onchange = ({ target }) => {
    model.set("_shown_band", target.value ? Number(target.value) : null);
    model.save_changes();
  };
  part(".frame").onclick = ({ clientX, clientY }) => {
    const box = part("canvas").getBoundingClientRect();
    model.set("_pointer", [(clientY - box.top) / box.height, (clientX - box.left) / box.width]);
    model.save_changes();
  };
  part("input").oninput = ({ target }) => (part(".slider span").textContent = `k = ${target.value}`);
  part("input").onchange = ({ target }) => wish({ k: Number(target.value) });
  part(".curve").onclick = (event) => wish({ k: 1 + nearest(countPlaces, part(".curve"), event) });

  const spectrum = part(".spectrum");
  spectrum.onpointerdown = (event) => (dragStart = { at: nearest(bandPlaces, spectrum, event), x: event.clientX });
  spectrum.onpointermove = (event) => {
    const at = nearest(bandPlaces, spectrum, event);
    const [low, high] = [dragStart?.at ?? at, at].map((each) => bandPlaces[each]).sort((a, b) => a - b);
    part(".hovered").setAttribute("x", low - 2);
    part(".hovered").setAttribute("width", high - low + 4);
    part(".pointed").textContent = `band ${bands.names[at]}`;
  };
  spectrum.onpointerup = (event) => {
    if (!dragStart) return;
    const at = nearest(bandPlaces, spectrum, event);
    // A hand that clicks moves a little.
    if (Math.abs(event.clientX - dragStart.x) < 5) cycle(bands.numbers[dragStart.at]);
    else exclude(between(dragStart.at, at));
    dragStart = null;
  };
  spectrum.onpointerleave = () => {
    dragStart = null;
    drawSpectrum();
  };

  const listeners = { _view: drawAll, _picture: drawPicture, _spectrum: drawSpectrum };
  for (const [name, draw] of Object.entries(listeners)) model.on(`change:${name}`, draw);
  const resizing = new ResizeObserver(() => {
    drawSpectrum();
    drawCurve();
  });
  resizing.observe(part(".charts"));
  drawPicture();
  drawAll();
  return () => {
    resizing.disconnect();
    for (const [name, draw] of Object.entries(listeners)) model.off(`change:${name}`, draw);
  };
}

export default { render };
