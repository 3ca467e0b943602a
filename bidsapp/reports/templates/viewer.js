"use strict";

const VIRIDIS = [[68, 1, 84], [59, 82, 139], [33, 145, 140], [94, 201, 98], [253, 231, 37]];
const COOL_WARM = [[59, 76, 192], [221, 221, 221], [180, 4, 38]];
const OUTSIDE = -2;
// Pixels along a voxel, so that outlines are thinner than voxels. An arrow key moves as many.
const PIXELS = 4;
const HIGHEST_Z = 8;
const ARROWS = { ArrowLeft: [-1, 0], ArrowRight: [1, 0], ArrowUp: [0, -1], ArrowDown: [0, 1] };

async function unpack(text, ArrayType) {
  const bytes = Uint8Array.from(atob(text), (character) => character.charCodeAt(0));
  const stream = new Blob([bytes]).stream().pipeThrough(new DecompressionStream("gzip"));
  return new ArrayType(await new Response(stream).arrayBuffer());
}

function clamp(value, lowest, highest) {
  return Math.min(Math.max(value, lowest), highest);
}

function ramp(stops, position) {
  const scaled = clamp(position, 0, 0.9999) * (stops.length - 1);
  const low = Math.floor(scaled);
  return stops[low].map((value, i) => value + (stops[low + 1][i] - value) * (scaled - low));
}

// Each layer has a name and a colour for each node, and maybe `values` on a `scale`.
async function layersOf(data, labels, withAgreement) {
  const colours = data.colours.map((hex) => [1, 3, 5].map((i) => parseInt(hex.substr(i, 2), 16)));
  const layers = [{ name: "parcels", colour: (node) => colours[labels[node]] }];
  const add = (name, values, scale) => {
    const colour = (node) => ramp(scale.stops, (values[node] - scale.low) / (scale.high - scale.low));
    layers.push({ name, values, scale, colour });
  };
  if (data.agreement && withAgreement) {
    const values = Float32Array.from(await unpack(data.agreement, Uint8Array), (value) => value / 100);
    add("agreement of the halves", values, { stops: VIRIDIS, low: 0, high: 1, unit: "Dice" });
  }
  for (const [name, packed] of Object.entries(data.maps)) {
    const values = Float32Array.from(await unpack(packed, Int16Array), (value) => value / 10);
    add(`z: ${name}`, values, { stops: COOL_WARM, low: -HIGHEST_Z, high: HIGHEST_Z, unit: "z" });
  }
  return layers;
}

// One canvas. `view` has its width, height, aspect and caption(), and by pixel nodeAt, lightAt and
// maybe greyAt. `viewer` has what is shown, and is told where the user points.
function addPanel(viewer, view) {
  const { width, height, nodeAt, greyAt } = view;
  const panel = viewer.root.querySelector(".panels").appendChild(document.createElement("figure"));
  const canvas = panel.appendChild(document.createElement("canvas"));
  const caption = panel.appendChild(document.createElement("figcaption"));
  Object.assign(canvas, { width, height, tabIndex: 0, role: "application" });
  canvas.style.width = `${Math.min(280 * view.aspect, 500)}px`;
  canvas.style.aspectRatio = view.aspect;
  const context = canvas.getContext("2d");
  let cursor = [width >> 1, height >> 1];

  function paint() {
    const { labels, layer, outlined, picked } = viewer;
    const image = context.createImageData(width, height);
    for (let pixel = 0; pixel < width * height; pixel++) {
      const x = pixel % width;
      const y = Math.floor(pixel / width);
      const node = nodeAt(x, y);
      if (node === OUTSIDE && !greyAt) continue;
      const grey = greyAt ? greyAt(x, y) : 204;
      let opacity = node < 0 ? 0 : greyAt ? 0.7 : 1;
      let colour = node < 0 ? [0, 0, 0] : layer.colour(node);
      if (greyAt && layer.scale?.unit === "z" && node >= 0) {
        opacity = Math.min(Math.abs(layer.values[node]) / 4, 1);
      }
      if (outlined) {
        const onBorder = labels[node] !== labels[nodeAt(Math.max(x - 1, 0), y)] ||
          labels[node] !== labels[nodeAt(x, Math.max(y - 1, 0))];
        if (!layer.scale) opacity = 0;
        if (onBorder) [colour, opacity] = [[255, 170, 0], 0.9];
      }
      if (picked >= 0) opacity = labels[node] === picked ? Math.max(opacity, 0.7) : opacity / 4;
      for (let i = 0; i < 3; i++) {
        image.data[4 * pixel + i] = (opacity * colour[i] + (1 - opacity) * grey) * view.lightAt(pixel);
      }
      image.data[4 * pixel + 3] = 255;
    }
    context.putImageData(image, 0, 0);
    if (canvas.matches(":focus-visible")) {
      for (const [style, reach] of [["#000", PIXELS + 1], ["#fff", PIXELS]]) {
        context.strokeStyle = style;
        context.strokeRect(cursor[0] - reach, cursor[1] - reach, 2 * reach, 2 * reach);
      }
    }
    caption.textContent = view.caption();
    canvas.ariaLabel = `${view.caption()}. Arrow keys move, and Enter singles out a parcel.`;
  }

  function moveTo(x, y) {
    cursor = [clamp(Math.floor(x), 0, width - 1), clamp(Math.floor(y), 0, height - 1)];
    viewer.describe(nodeAt(...cursor));
  }

  function follow(event) {
    const box = canvas.getBoundingClientRect();
    moveTo(((event.clientX - box.left) / box.width) * width, ((event.clientY - box.top) / box.height) * height);
  }

  canvas.onmousemove = follow;
  canvas.onclick = (event) => {
    follow(event);
    viewer.toggle(nodeAt(...cursor));
  };
  canvas.onkeydown = (event) => {
    const arrow = ARROWS[event.key];
    if (arrow) {
      const step = event.shiftKey ? 5 * PIXELS : PIXELS;
      moveTo(cursor[0] + step * arrow[0], cursor[1] + step * arrow[1]);
      paint();
    } else if (event.key === "Enter" || event.key === " ") {
      viewer.describe(nodeAt(...cursor));
      viewer.toggle(nodeAt(...cursor));
    } else {
      return;
    }
    event.preventDefault();
  };
  canvas.onfocus = canvas.onblur = paint;
  viewer.painters.push(paint);
  return { panel, paint };
}

function addSlices(viewer, volume, nodes, anatomy, axis) {
  const { shape, size } = volume;
  const [across, up] = [0, 1, 2].filter((other) => other !== axis);
  const slider = Object.assign(document.createElement("input"), { type: "range", min: 0 });
  Object.assign(slider, { max: shape[axis] - 1, value: Math.floor(shape[axis] * 0.4) });
  slider.ariaLabel = `${"xyz"[axis]} slice`;
  let level = slider.valueAsNumber;
  // Where a pixel lies in a volume with `zoom` cells for each voxel.
  const offset = (x, y, zoom) => {
    const cell = [];
    cell[axis] = level * zoom;
    cell[across] = Math.floor((x * zoom) / PIXELS);
    cell[up] = Math.floor(((PIXELS * shape[up] - 1 - y) * zoom) / PIXELS);
    return (cell[0] * shape[1] * zoom + cell[1]) * shape[2] * zoom + cell[2];
  };
  const position = () => `${"xyz"[axis]} = ${Math.round(volume.corner[axis] + level * size[axis])}`;
  const { panel, paint } = addPanel(viewer, {
    width: PIXELS * shape[across],
    height: PIXELS * shape[up],
    aspect: (shape[across] * size[across]) / (shape[up] * size[up]),
    nodeAt: (x, y) => nodes[offset(x, y, 1)],
    lightAt: () => 1,
    greyAt: anatomy && ((x, y) => anatomy[offset(x, y, volume.zoom)]),
    caption: () => (axis === 0 ? position() : `L  |  ${position()}  |  R`),
  });
  slider.oninput = () => {
    level = slider.valueAsNumber;
    paint();
  };
  if (shape[axis] > 1) panel.appendChild(slider);
  const strides = [shape[1] * shape[2], shape[2], 1];
  viewer.finders.push((node) => {
    const cell = nodes.indexOf(node);
    if (cell >= 0) slider.value = level = Math.floor(cell / strides[axis]) % shape[axis];
  });
}

class Viewer {
  constructor(root, data, labels, positions, layers) {
    Object.assign(this, { root, data, labels, positions, layers, picked: -1, painters: [], finders: [] });
    this.menu = root.querySelector("select");
    this.outlines = root.querySelector("input[type=checkbox]");
    layers.forEach((layer) => this.menu.add(new Option(layer.name)));
    this.menu.onchange = this.outlines.onchange = () => this.repaint();
    const search = root.querySelector("input[type=search]");
    root.querySelector("datalist").append(...data.names.map((name) => new Option(name)));
    search.oninput = () => this.find(search.value.trim());
  }

  get layer() {
    return this.layers[this.menu.selectedIndex];
  }

  get outlined() {
    return this.outlines.checked;
  }

  say(text) {
    this.root.querySelector("output").textContent = text;
  }

  repaint() {
    this.painters.forEach((paint) => paint());
    const { scale } = this.layer;
    const bar = this.root.querySelector(".scale");
    bar.style.visibility = scale ? "visible" : "hidden";
    if (!scale) return;
    const [low, colours, high] = bar.children;
    low.textContent = `${scale.unit}: ${scale.low}`;
    high.textContent = scale.high;
    colours.style.background = `linear-gradient(to right, ${scale.stops.map((rgb) => `rgb(${rgb})`)})`;
  }

  // Results of releases before 0.4.0 have no positions or networks.
  positionOf(node) {
    return this.positions ? [0, 1, 2].map((axis) => this.positions[axis * this.labels.length + node]) : [];
  }

  describe(node) {
    if (node < 0) return this.say("Point at a parcel, or use the arrow keys. Click or press Enter to single it out.");
    const parcel = this.labels[node];
    const network = this.data.networks?.[parcel];
    const { values, scale } = this.layer;
    const parts = [`${this.data.names[parcel]}${network ? ` (${network})` : ""}: ${this.data.sizes[parcel]} nodes`];
    if (this.positions) parts.push(`at ${this.positionOf(node).join(", ")} mm`);
    if (scale) parts.push(`${scale.unit} = ${values[node].toFixed(scale.unit === "z" ? 1 : 2)}`);
    this.say(parts.join("; "));
  }

  toggle(node) {
    this.picked = node < 0 || this.labels[node] === this.picked ? -1 : this.labels[node];
    this.repaint();
  }

  // Single out the parcel of this name, or else the first whose name has this text, and cut through it.
  find(text) {
    const wanted = text.toLowerCase();
    const names = this.data.names.map((name, parcel) => (this.data.sizes[parcel] ? name.toLowerCase() : ""));
    const parcel = names.includes(wanted) ? names.indexOf(wanted) : names.findIndex((name) => name.includes(wanted));
    this.picked = text ? parcel : -1;
    if (this.picked >= 0) {
      const members = [...this.labels.keys()].filter((node) => this.labels[node] === parcel);
      const middle = members[members.length >> 1];
      this.finders.forEach((cutThrough) => cutThrough(middle));
      this.describe(middle);
    } else if (text) {
      this.say(`No parcel is called ${text}.`);
    } else {
      this.describe(-1);
    }
    this.repaint();
  }
}

async function startViewer(root) {
  const data = JSON.parse(root.querySelector("script").textContent);
  const labels = await unpack(data.labels, Int32Array);
  const positions = data.positions && await unpack(data.positions, Int16Array);
  const layers = await layersOf(data, labels, !("fixed" in root.dataset));
  const viewer = new Viewer(root, data, labels, positions, layers);
  for (const view of data.views) {
    const nodes = await unpack(view.steps, Int32Array);
    for (let i = 1; i < nodes.length; i++) nodes[i] += nodes[i - 1];
    if (view.axes) {
      const anatomy = view.anatomy && await unpack(view.anatomy, Uint8Array);
      view.axes.forEach((axis) => addSlices(viewer, view, nodes, anatomy, axis));
    } else {
      const light = await unpack(view.light, Uint8Array);
      const [height, width] = view.shape;
      addPanel(viewer, {
        width,
        height,
        aspect: width / height,
        nodeAt: (x, y) => nodes[y * width + x],
        lightAt: (pixel) => light[pixel] / 255,
        caption: () => view.title,
      });
    }
  }
  viewer.repaint();
  viewer.describe(-1);
  root.dataset.ready = "true";
}

document.querySelectorAll(".viewer").forEach(startViewer);
