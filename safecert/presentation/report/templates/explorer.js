{# The explorer draws any slice of the map, from the data that explorer.py packs.
   This file is a template too, so comments of this kind stay out of each report. #}
"use strict";
(async () => {
  const byId = (id) => document.getElementById(id);
  const data = JSON.parse(byId("explorer-data").textContent);
  const { axes, variables, statuses } = data;
  const canvas = byId("canvas");
  const pen = canvas.getContext("2d");
  const frame = { left: 150, top: 20, width: canvas.width - 190, height: canvas.height - 130 };
  {# This is the selected node, as an index on each axis. #}
  const node = [...data.at];
  {# These are codes of `Status`. From the first on, a node is inside the safe set. #}
  const FIRST_EXCLUDED = 3, CERTIFIED = 5;

  // The inverses of `_pack` and `encode` in explorer.py.
  async function unpack(text) {
    const bytes = Uint8Array.from(atob(text), (c) => c.charCodeAt(0));
    const stream = new Blob([bytes]).stream().pipeThrough(new DecompressionStream("deflate"));
    const planes = new Uint8Array(await new Response(stream).arrayBuffer());
    const codes = new Int16Array(planes.length / 2);
    for (let i = 0, last = 0; i < codes.length; i++) {
      const zigzag = planes[i] | (planes[i + codes.length] << 8);
      codes[i] = last + ((zigzag >>> 1) ^ -(zigzag & 1));
      last = codes[i];
    }
    return codes;
  }

  function decode(code) {
    if (code === -32768) return NaN;
    const size = Math.abs(code) - 1;
    if (size === 32766) return code * Infinity;
    return Math.sign(code) * (100 + (size % 900)) * 10 ** (Math.floor(size / 900) - 19);
  }

  {# Return the value of the thinned cell that holds the node with this index. #}
  function valueAt(variable, index) {
    let offset = 0;
    variable.strides.forEach((stride, i) => {
      offset = offset * Math.ceil(axes[i].points / stride) + Math.floor(index[i] / stride);
    });
    return variable.name === "status" ? variable.codes[offset] : decode(variable.codes[offset]);
  }

  const short = (x, digits = 3) => (Number.isNaN(x) ? "none" : String(Number(x.toPrecision(digits))));
  const title = (axis) => (axis.unit ? `${axis.label} [${axis.unit}]` : axis.label);
  function coordinate(axis, i) {
    const x = axis.low + i * axis.spacing;
    return short(Math.abs(x) < 1e-9 * axis.spacing ? 0 : x, 5);
  }

  // The coordinates of the nodes that share a cell with node i.
  function span(i, stride) {
    const axis = axes[i], first = node[i] - (node[i] % stride);
    const last = Math.min(first + stride, axis.points) - 1;
    const text = coordinate(axis, first) + (last > first ? ` to ${coordinate(axis, last)}` : "");
    return `${text} ${axis.unit}`.trim();
  }

  const chosen = () => variables[byId("variable").value];
  {# The second shown axis is -1 if the grid has only one. #}
  const shown = () => [Number(byId("across").value), Number(byId("up").value)];
  const pointsOf = (i) => (i < 0 ? 1 : axes[i].points);

  function mix(ramp, share) {
    const channel = (hex, k) => parseInt(hex.slice(1 + 2 * k, 3 + 2 * k), 16);
    const rgb = [0, 1, 2].map((k) => channel(ramp[0], k) * (1 - share) + channel(ramp[1], k) * share);
    return `rgb(${rgb.map(Math.round)})`;
  }

  {# Return a function from a value to its colour, and the entries of the key. #}
  function palette(variable, values) {
    if (variable.name === "status") {
      const present = new Set(values);
      const key = statuses.filter((_, code) => present.has(code));
      return { colour: (code) => statuses[code][1], key };
    }
    const factor = variable.name === "alpha_factor", strict = variable.name === "margin";
    let low = 0, high = 0;
    for (const x of values.filter(Number.isFinite)) [low, high] = [Math.min(low, x), Math.max(high, x)];
    if (high > 0) low = Math.max(low, -2 * high);
    const colour = (x) => {
      if (Number.isNaN(x)) return statuses[2][1];
      if (factor) return mix(data.ramps[0], 0.7 - 0.7 * Math.min(1, x / high || 1));
      if (x < 0 || (strict && x === 0)) return mix(data.ramps[0], 1 - Math.min(1, Math.abs(x / (low || 1))));
      return mix(data.ramps[1], Math.min(1, x / (high || 1)));
    };
    const key = [["no value", statuses[2][1]]].filter(() => values.some(Number.isNaN));
    if (low < 0) key.push([`${short(low)} or less`, colour(low)], ["just below 0", colour(low / 1e6)]);
    if (high > 0 && !factor) key.push(["just above 0", colour(high / 1e6)]);
    if (high > 0) key.push([short(high), colour(high)]);
    return { colour, key };
  }

  function draw() {
    const variable = chosen(), [across, up] = shown(), index = [...node], cells = [];
    const step = (i) => (i < 0 ? 1 : variable.strides[i]);
    const x = (i) => frame.left + Math.round((frame.width * Math.min(i, pointsOf(across))) / pointsOf(across));
    const y = (j) => frame.top + frame.height - Math.round((frame.height * Math.min(j, pointsOf(up))) / pointsOf(up));
    for (let i = 0; i < pointsOf(across); i += step(across)) {
      for (let j = 0; j < pointsOf(up); j += step(up)) {
        index[across] = i;
        if (up >= 0) index[up] = j;
        const [left, top] = [x(i), y(j + step(up))];
        cells.push({ value: valueAt(variable, index), box: [left, top, x(i + step(across)) - left, y(j) - top] });
      }
    }
    const { colour, key } = palette(variable, cells.map((cell) => cell.value));
    const isStatus = variable.name === "status";
    const excluded = (v) => (isStatus ? v >= FIRST_EXCLUDED && v !== CERTIFIED : variable.name === "margin" && v <= 0);
    const good = (v) => (isStatus ? v === CERTIFIED : v >= 0 && !excluded(v));
    pen.clearRect(0, 0, canvas.width, canvas.height);
    // Worse cells go on top and get a least size, so that none is lost between pixels.
    for (const [layer, least] of [[good, 1], [(v) => !good(v), 1], [excluded, 6]]) {
      for (const { value, box } of cells) {
        if (!layer(value)) continue;
        pen.fillStyle = colour(value);
        pen.fillRect(box[0], box[1], Math.max(box[2], least), Math.max(box[3], least));
      }
    }
    drawAxes(across, up);
    byId("key").replaceChildren(...key.map(([text, fill]) => {
      const entry = document.createElement("span"), chip = document.createElement("i");
      chip.className = "chip";
      chip.style.background = fill;
      entry.append(chip, text);
      return entry;
    }));
    byId("sliders").querySelectorAll("output").forEach((output) => {
      output.value = span(Number(output.dataset.axis), variable.strides[output.dataset.axis]);
    });
    const nodes = variable.strides.reduce((a, b) => a * b);
    byId("thinning").textContent = (nodes > 1
      ? `This map is thinned: each cell stands for up to ${nodes.toLocaleString("en")} nodes and shows the worst of them. `
      : "Every node is shown. ") + "Values are rounded to three digits, toward the cautious side.";
  }

  function drawAxes(across, up) {
    const bottom = frame.top + frame.height;
    const ticks = (axis) => [...new Set([0, 1, 2, 3, 4].map((k) => Math.round((k * (axis.points - 1)) / 4)))];
    const label = (axis, i) => short(Number(coordinate(axis, i)));
    pen.strokeStyle = "#6b7078";
    pen.strokeRect(frame.left, frame.top, frame.width, frame.height);
    Object.assign(pen, { fillStyle: "#1a1a1a", font: "25px sans-serif", textAlign: "center", textBaseline: "middle" });
    for (const i of ticks(axes[across])) {
      pen.fillText(label(axes[across], i), frame.left + (frame.width * (i + 0.5)) / axes[across].points, bottom + 28);
    }
    pen.fillText(title(axes[across]), frame.left + frame.width / 2, bottom + 76);
    if (up < 0) return;
    pen.save();
    pen.rotate(-Math.PI / 2);
    pen.fillText(title(axes[up]), -frame.top - frame.height / 2, 20);
    pen.restore();
    pen.textAlign = "right";
    for (const j of ticks(axes[up])) {
      pen.fillText(label(axes[up], j), frame.left - 12, bottom - (frame.height * (j + 0.5)) / axes[up].points);
    }
  }

  {# Show the selected node's coordinates, and each variable that is thinned like the chosen one. #}
  function read() {
    const variable = chosen();
    const place = axes.map((axis, i) => `${axis.label} = ${span(i, variable.strides[i])}`);
    const alike = variables.filter((v) => v === variable || String(v.strides) === String(variable.strides));
    const values = alike.map((v) => {
      const value = valueAt(v, node);
      return `${v.name} = ${v.name === "status" ? statuses[value][0] : short(value)}`;
    });
    byId("readout").textContent = `${place.join(", ")}\n${values.join(", ")}`;
  }

  function buildSliders() {
    const hidden = axes.map((_, i) => i).filter((i) => axes[i].points > 1 && !shown().includes(i));
    byId("sliders").replaceChildren(...hidden.map((i) => {
      const [label, input, output] = ["label", "input", "output"].map((tag) => document.createElement(tag));
      Object.assign(input, { type: "range", min: 0, max: axes[i].points - 1, value: node[i] });
      input.dataset.axis = output.dataset.axis = i;
      input.addEventListener("input", () => {
        node[i] = Number(input.value);
        draw();
        read();
      });
      label.append(axes[i].label, input, output);
      return label;
    }));
  }

  let previous = [data.shown[0], data.shown[1] ?? -1];
  const free = axes.map((axis, i) => [title(axis), i]).filter(([, i]) => axes[i].points > 1 || i === previous[0]);
  variables.forEach((variable, i) => byId("variable").add(new Option(variable.name, i)));
  ["across", "up"].forEach((id, k) => {
    const options = previous[k] < 0 ? [["nothing", -1]] : free;
    options.forEach(([text, i]) => byId(id).add(new Option(text, i, false, i === previous[k])));
    byId(id).addEventListener("change", () => {
      if (shown()[0] === shown()[1]) byId(k ? "across" : "up").value = previous[k];
      previous = shown();
      buildSliders();
      draw();
    });
  });
  for (const variable of variables) variable.codes = await unpack(variable.data);
  byId("variable").addEventListener("change", () => { draw(); read(); });
  canvas.addEventListener("pointermove", (event) => {
    const box = canvas.getBoundingClientRect(), zoom = canvas.width / box.width;
    const shares = [
      ((event.clientX - box.left) * zoom - frame.left) / frame.width,
      1 - ((event.clientY - box.top) * zoom - frame.top) / frame.height,
    ];
    if (shares.some((share) => share < 0 || share >= 1)) return;
    shown().forEach((i, k) => { if (i >= 0) node[i] = Math.floor(shares[k] * axes[i].points); });
    read();
  });
  buildSliders();
  draw();
  canvas.dataset.ready = "true";
})();
