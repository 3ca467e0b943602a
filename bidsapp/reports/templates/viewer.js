"use strict";

// The interactive viewer of parcels.html. `viewer_data` in viewer.py writes its data.

// Colours are [red, green, blue] from 0 to 255.
const VIRIDIS = [[68, 1, 84], [59, 82, 139], [33, 145, 140], [94, 201, 98], [253, 231, 37]];
const COOL_WARM = [[59, 76, 192], [221, 221, 221], [180, 4, 38]];
const BLACK = [0, 0, 0];
const OUTLINE_COLOUR = [255, 170, 0];
const OUTLINE_OPACITY = 0.9;
// The grey beneath nodes where there is no anatomy, as in the printed pictures.
const PLAIN_GREY = 204;
// The opacity that lets an anatomy show through.
const OPACITY_OVER_ANATOMY = 0.7;
// Over an anatomy, a z map fades below this |z|, so that noise hides nothing.
const OPAQUE_Z = 4;
// All z maps share one scale, up to this |z|, so that their colours can be compared.
const HIGHEST_Z = 8;
// The background, as in views.py. Any negative number means that a pixel has no node.
const OUTSIDE = -2;
const NO_PARCEL = -1;
// Pixels along a voxel, so that outlines are thinner than voxels. An arrow key moves as many.
const PIXELS = 4;
// Where along its axis a slice starts. Halfway it would run between the hemispheres.
const OFF_CENTRE = 0.4;
const ARROWS = { ArrowLeft: [-1, 0], ArrowRight: [1, 0], ArrowUp: [0, -1], ArrowDown: [0, 1] };

// Undo `_packed` of viewer.py. Values that the data do not have stay null.
async function unpack(text, ArrayType) {
  if (!text) return null;
  const bytes = Uint8Array.from(atob(text), (character) => character.charCodeAt(0));
  const stream = new Blob([bytes]).stream().pipeThrough(new DecompressionStream("gzip"));
  return new ArrayType(await new Response(stream).arrayBuffer());
}

function clamp(value, lowest, highest) {
  return Math.min(Math.max(value, lowest), highest);
}

// Interpolate between evenly spaced colours, at a position from 0 to 1.
function colourAt(stops, position) {
  // Staying under 1 leaves a stop above.
  const scaled = clamp(position, 0, 0.9999) * (stops.length - 1);
  const below = Math.floor(scaled);
  const share = scaled - below;
  return stops[below].map((value, channel) => value + (stops[below + 1][channel] - value) * share);
}

function rgbOf(hex) {
  return [1, 3, 5].map((start) => parseInt(hex.slice(start, start + 2), 16));
}

// A layer is an entry of the menu. It has a `name` and a `colour(node)`, and maybe `values` by
// node on a `scale`.
function valueLayer(name, values, scale) {
  const range = scale.high - scale.low;
  const colour = (node) => colourAt(scale.stops, (values[node] - scale.low) / range);
  return { name, values, scale, colour };
}

async function layersOf(data, labels, withAgreement) {
  const colours = data.colours.map(rgbOf);
  const layers = [{ name: "parcels", colour: (node) => colours[labels[node]] }];
  if (data.agreement && withAgreement) {
    const percent = await unpack(data.agreement, Uint8Array);
    const values = Float32Array.from(percent, (value) => value / 100);
    const scale = { stops: VIRIDIS, low: 0, high: 1, unit: "Dice" };
    layers.push(valueLayer("agreement of the halves", values, scale));
  }
  for (const [name, packed] of Object.entries(data.maps)) {
    const tenths = await unpack(packed, Int16Array);
    const values = Float32Array.from(tenths, (value) => value / 10);
    const scale = { stops: COOL_WARM, low: -HIGHEST_Z, high: HIGHEST_Z, unit: "z" };
    layers.push(valueLayer(`z: ${name}`, values, scale));
  }
  return layers;
}

// A view is what one canvas shows:
//   width, height   its size in pixels
//   aspect          its width over its height on the screen
//   caption()       the text under it
//   nodeAt(x, y)    the node at a pixel, or a negative number
//   lightAt(x, y)   the shading, a factor up to 1
//   greyAt(x, y)    the anatomy from 0 to 255; only if there is one

function isOnBorder(view, labels, x, y) {
  const parcel = labels[view.nodeAt(x, y)];
  const leftParcel = labels[view.nodeAt(Math.max(x - 1, 0), y)];
  const upperParcel = labels[view.nodeAt(x, Math.max(y - 1, 0))];
  return parcel !== leftParcel || parcel !== upperParcel;
}

function opacityOf(node, layer, hasAnatomy) {
  if (node < 0) return 0;
  if (!hasAnatomy) return 1;
  if (layer.scale?.unit === "z") return Math.min(Math.abs(layer.values[node]) / OPAQUE_Z, 1);
  return OPACITY_OVER_ANATOMY;
}

// Fill the RGBA bytes `pixels` with the viewer's layer. A background without anatomy stays clear.
function fillPixels(pixels, view, viewer) {
  const { labels, layer, outlined, picked } = viewer;
  const hasAnatomy = Boolean(view.greyAt);
  for (let y = 0; y < view.height; y++) {
    for (let x = 0; x < view.width; x++) {
      const node = view.nodeAt(x, y);
      if (node === OUTSIDE && !hasAnatomy) continue;
      let colour = node < 0 ? BLACK : layer.colour(node);
      let opacity = opacityOf(node, layer, hasAnatomy);
      if (outlined && isOnBorder(view, labels, x, y)) {
        colour = OUTLINE_COLOUR;
        opacity = OUTLINE_OPACITY;
      } else if (outlined && !layer.scale) {
        // Outlines replace the parcels' colours, but lie on top of a map of values.
        opacity = 0;
      }
      if (picked !== NO_PARCEL) {
        // The picked parcel is always clearly visible, and all else fades.
        opacity = labels[node] === picked ? Math.max(opacity, OPACITY_OVER_ANATOMY) : opacity / 4;
      }
      const grey = hasAnatomy ? view.greyAt(x, y) : PLAIN_GREY;
      const light = view.lightAt(x, y);
      const start = 4 * (y * view.width + x);
      for (let channel = 0; channel < 3; channel++) {
        pixels[start + channel] = (opacity * colour[channel] + (1 - opacity) * grey) * light;
      }
      pixels[start + 3] = 255;
    }
  }
}

// A white square inside a black one shows on any colour.
function drawCursor(context, [x, y]) {
  for (const [style, reach] of [["#000", PIXELS + 1], ["#fff", PIXELS]]) {
    context.strokeStyle = style;
    context.strokeRect(x - reach, y - reach, 2 * reach, 2 * reach);
  }
}

// Add a canvas for a view, which tells the viewer where the user points.
function addPanel(viewer, view) {
  const { width, height } = view;
  const panel = viewer.root.querySelector(".panels").appendChild(document.createElement("figure"));
  const canvas = panel.appendChild(document.createElement("canvas"));
  const caption = panel.appendChild(document.createElement("figcaption"));
  Object.assign(canvas, { width, height, tabIndex: 0, role: "application" });
  // Panels are 280 pixels high, unless that makes them over 500 wide.
  canvas.style.width = `${Math.min(280 * view.aspect, 500)}px`;
  canvas.style.aspectRatio = view.aspect;
  const context = canvas.getContext("2d");
  let cursor = [Math.floor(width / 2), Math.floor(height / 2)];
  const nodeAtCursor = () => view.nodeAt(...cursor);

  function paint() {
    const image = context.createImageData(width, height);
    fillPixels(image.data, view, viewer);
    context.putImageData(image, 0, 0);
    if (canvas.matches(":focus-visible")) drawCursor(context, cursor);
    caption.textContent = view.caption();
    canvas.ariaLabel = `${view.caption()}. Arrow keys move, and Enter singles out a parcel.`;
  }

  function moveTo(x, y) {
    cursor = [clamp(Math.floor(x), 0, width - 1), clamp(Math.floor(y), 0, height - 1)];
    viewer.describe(nodeAtCursor());
  }

  function followPointer(event) {
    const box = canvas.getBoundingClientRect();
    const across = (event.clientX - box.left) / box.width;
    const down = (event.clientY - box.top) / box.height;
    moveTo(across * width, down * height);
  }

  canvas.onmousemove = followPointer;
  canvas.onclick = (event) => {
    followPointer(event);
    viewer.toggle(nodeAtCursor());
  };
  canvas.onkeydown = (event) => {
    const arrow = ARROWS[event.key];
    if (arrow) {
      const step = event.shiftKey ? 5 * PIXELS : PIXELS;
      moveTo(cursor[0] + step * arrow[0], cursor[1] + step * arrow[1]);
      paint();
    } else if (event.key === "Enter" || event.key === " ") {
      viewer.describe(nodeAtCursor());
      viewer.toggle(nodeAtCursor());
    } else {
      return;
    }
    event.preventDefault();
  };
  canvas.onfocus = paint;
  canvas.onblur = paint;
  viewer.painters.push(paint);
  return { panel, paint };
}

// Add a panel for one side of a hemisphere. `nodes` and `light` are by pixel, row after row.
function addSurface(viewer, surface, nodes, light) {
  const [height, width] = surface.shape;
  addPanel(viewer, {
    width,
    height,
    aspect: width / height,
    nodeAt: (x, y) => nodes[y * width + x],
    lightAt: (x, y) => light[y * width + x] / 255,
    caption: () => surface.title,
  });
}

// Add a panel with a slider for the slices across one axis. `nodes` and `anatomy` are in C order.
function addSlices(viewer, volume, nodes, anatomy, axis) {
  const { shape, size } = volume;
  const [across, up] = [0, 1, 2].filter((other) => other !== axis);
  const axisName = "xyz"[axis];
  const slider = document.createElement("input");
  slider.type = "range";
  slider.min = 0;
  slider.max = shape[axis] - 1;
  slider.value = Math.floor(shape[axis] * OFF_CENTRE);
  slider.ariaLabel = `${axisName} slice`;
  let level = slider.valueAsNumber;

  // The index of a pixel in a volume that has `zoom` cells along each voxel.
  function indexOf(x, y, zoom) {
    const cell = [];
    cell[axis] = level * zoom;
    cell[across] = Math.floor((x * zoom) / PIXELS);
    cell[up] = Math.floor(((PIXELS * shape[up] - 1 - y) * zoom) / PIXELS);
    return (cell[0] * shape[1] * zoom + cell[1]) * shape[2] * zoom + cell[2];
  }

  function caption() {
    const position = `${axisName} = ${Math.round(volume.corner[axis] + level * size[axis])}`;
    if (axis === 0) return position;
    return `L  |  ${position}  |  R`;
  }

  const view = {
    width: PIXELS * shape[across],
    height: PIXELS * shape[up],
    aspect: (shape[across] * size[across]) / (shape[up] * size[up]),
    nodeAt: (x, y) => nodes[indexOf(x, y, 1)],
    lightAt: () => 1,
    caption,
  };
  if (anatomy) view.greyAt = (x, y) => anatomy[indexOf(x, y, volume.zoom)];
  const { panel, paint } = addPanel(viewer, view);
  slider.oninput = () => {
    level = slider.valueAsNumber;
    paint();
  };
  if (shape[axis] > 1) panel.appendChild(slider);

  const strides = [shape[1] * shape[2], shape[2], 1];
  viewer.slicers.push((node) => {
    const index = nodes.indexOf(node);
    if (index < 0) return;
    level = Math.floor(index / strides[axis]) % shape[axis];
    slider.value = level;
  });
}

// What the panels of one result share: the layer, the picked parcel, and the line of text.
class Viewer {
  // `labels` has each node's parcel, and `positions` all nodes' x, then y, then z, in mm.
  constructor(root, data, labels, positions, layers) {
    Object.assign(this, { root, data, labels, positions, layers });
    this.picked = NO_PARCEL;
    // Panels add functions here: to paint themselves, and to move their slice to a node.
    this.painters = [];
    this.slicers = [];
    this.menu = root.querySelector("select");
    for (const layer of layers) this.menu.add(new Option(layer.name));
    this.menu.onchange = () => this.repaint();
    this.outlines = root.querySelector("input[type=checkbox]");
    this.outlines.onchange = () => this.repaint();
    root.querySelector("datalist").append(...data.names.map((name) => new Option(name)));
    const search = root.querySelector("input[type=search]");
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
    for (const paint of this.painters) paint();
    const { scale } = this.layer;
    const bar = this.root.querySelector(".scale");
    bar.style.visibility = scale ? "visible" : "hidden";
    if (!scale) return;
    const [low, gradient, high] = bar.children;
    low.textContent = `${scale.unit}: ${scale.low}`;
    high.textContent = scale.high;
    const stops = scale.stops.map((rgb) => `rgb(${rgb})`);
    gradient.style.background = `linear-gradient(to right, ${stops})`;
  }

  describe(node) {
    if (node < 0) {
      this.say("Point at a parcel, or use the arrow keys. Click or press Enter to single it out.");
      return;
    }
    const parcel = this.labels[node];
    let text = this.data.names[parcel];
    // Results of releases before 0.4.0 have no networks or positions.
    const network = this.data.networks?.[parcel];
    if (network) text += ` (${network})`;
    text += `: ${this.data.sizes[parcel]} nodes`;
    if (this.positions) {
      const position = [0, 1, 2].map((axis) => this.positions[axis * this.labels.length + node]);
      text += `; at ${position.join(", ")} mm`;
    }
    const { values, scale } = this.layer;
    if (scale) {
      const decimals = scale.unit === "z" ? 1 : 2;
      text += `; ${scale.unit} = ${values[node].toFixed(decimals)}`;
    }
    this.say(text);
  }

  // Single out a node's parcel, or show all again if it already is or there is no node.
  toggle(node) {
    if (node < 0 || this.labels[node] === this.picked) {
      this.picked = NO_PARCEL;
    } else {
      this.picked = this.labels[node];
    }
    this.repaint();
  }

  // The parcel of this name, or else the first whose name has this text. It must have nodes.
  parcelCalled(text) {
    if (!text) return NO_PARCEL;
    const wanted = text.toLowerCase();
    let firstPartial = NO_PARCEL;
    for (const [parcel, name] of this.data.names.entries()) {
      if (!this.data.sizes[parcel]) continue;
      const lowerCase = name.toLowerCase();
      if (lowerCase === wanted) return parcel;
      if (firstPartial === NO_PARCEL && lowerCase.includes(wanted)) firstPartial = parcel;
    }
    return firstPartial;
  }

  // Single out a parcel by its name, and move every slice to it.
  find(text) {
    this.picked = this.parcelCalled(text);
    if (this.picked !== NO_PARCEL) {
      const members = [...this.labels.keys()].filter((node) => this.labels[node] === this.picked);
      const middle = members[Math.floor(members.length / 2)];
      for (const cutThrough of this.slicers) cutThrough(middle);
      this.describe(middle);
    } else if (text) {
      this.say(`No parcel is called ${text}.`);
    } else {
      this.describe(OUTSIDE);
    }
    this.repaint();
  }
}

// A view's nodes are stored as the differences between successive cells.
async function nodesOf(stored) {
  const nodes = await unpack(stored.steps, Int32Array);
  for (let i = 1; i < nodes.length; i++) nodes[i] += nodes[i - 1];
  return nodes;
}

async function startViewer(root) {
  const data = JSON.parse(root.querySelector("script").textContent);
  const labels = await unpack(data.labels, Int32Array);
  const positions = await unpack(data.positions, Int16Array);
  // The halves of a fixed atlas agree by construction.
  const isFixed = "fixed" in root.dataset;
  const layers = await layersOf(data, labels, !isFixed);
  const viewer = new Viewer(root, data, labels, positions, layers);
  for (const stored of data.views) {
    const nodes = await nodesOf(stored);
    if (stored.axes) {
      const anatomy = await unpack(stored.anatomy, Uint8Array);
      for (const axis of stored.axes) addSlices(viewer, stored, nodes, anatomy, axis);
    } else {
      addSurface(viewer, stored, nodes, await unpack(stored.light, Uint8Array));
    }
  }
  viewer.repaint();
  viewer.describe(OUTSIDE);
  root.dataset.ready = "true";
}

document.querySelectorAll(".viewer").forEach(startViewer);
